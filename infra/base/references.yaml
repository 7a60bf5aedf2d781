# The places that name a ConfigMap, beside those that Kustomize knows.
nameReference:
  - kind: ConfigMap
    fieldSpecs:
      - {kind: Deployment, path: spec/template/spec/containers/env/value}
      - {kind: RayService, path: spec/rayClusterConfig/headGroupSpec/template/spec/containers/envFrom/configMapRef/name}
      - {kind: RayService, path: spec/rayClusterConfig/headGroupSpec/template/spec/volumes/configMap/name}
      - {kind: RayService, path: spec/rayClusterConfig/workerGroupSpecs/template/spec/containers/envFrom/configMapRef/name}
      - {kind: RayService, path: spec/rayClusterConfig/workerGroupSpecs/template/spec/volumes/configMap/name}
# And an image.
images:
  - {kind: ConfigMap, path: data/HEATCAST_IMAGE}
