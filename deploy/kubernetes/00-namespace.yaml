apiVersion: v1
kind: Namespace
metadata:
  name: scopegate
  labels:
    pod-security.kubernetes.io/enforce: restricted
