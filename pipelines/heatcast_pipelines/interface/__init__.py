"""heatcast from Python and from MLflow. The package's own `__init__.py` exports what is public.

It may use every other room.
"""
