"""Talks to the outside: settings, storage, stages, Ray, MLflow and Kubernetes.

This is the first room, so it uses no other.
"""
