# Scaling on lag. It needs an adapter, such as prometheus-adapter, that serves sensieve_lag_records for pods.
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: sensieve-content
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: sensieve-content}
  minReplicas: 2
  maxReplicas: 12  # as many as there are partitions
  metrics:
    - type: Pods
      pods:
        metric: {name: sensieve_lag_records}
        target: {type: AverageValue, averageValue: 100k}
  behavior:  # each change moves partitions, and the lag rises while they are restored
    scaleUp: {stabilizationWindowSeconds: 180, policies: [{type: Pods, value: 2, periodSeconds: 180}]}
    scaleDown: {stabilizationWindowSeconds: 1800, policies: [{type: Pods, value: 1, periodSeconds: 900}]}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: sensieve-context
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: sensieve-context}
  minReplicas: 2
  maxReplicas: 12  # as many as there are partitions
  metrics:
    - type: Pods
      pods:
        metric: {name: sensieve_lag_records}
        target: {type: AverageValue, averageValue: 2k}
  behavior:  # each change moves partitions, and the lag rises while they are restored
    scaleUp: {stabilizationWindowSeconds: 180, policies: [{type: Pods, value: 2, periodSeconds: 180}]}
    scaleDown: {stabilizationWindowSeconds: 1800, policies: [{type: Pods, value: 1, periodSeconds: 900}]}
