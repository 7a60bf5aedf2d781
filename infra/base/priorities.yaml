# Trainings have no class, so the services and the daily runs go before them.
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata: {name: heatcast-service}
value: 2000
---
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata: {name: heatcast-daily}
value: 1000
