apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [workers.yaml, query-daemons.yaml]
# Its name carries a hash, so applying a changed configuration replaces the pods in turn.
configMapGenerator:
  - name: vennd
    files: [worker.toml, query-daemon.toml]
images:
  - name: vennd
    newName: registry.example.com/vennd # where you pushed it
    newTag: "0.1.0"
