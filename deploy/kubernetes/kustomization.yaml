# Push the image to a registry of yours and name it below, put your servers in sensieve.toml, then: kubectl apply -k .
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [content.yaml, context.yaml, notify.yaml, scaling.yaml]
images:
  - {name: sensieve, newName: sensieve, newTag: 0.1.0}
configMapGenerator:
  - {name: sensieve, files: [sensieve.toml]}
