# Managers that share a Redis must differ in their name or env.
name: baton
env: prod

# Each is a key of a Secret that you have made. The chart makes none.
secrets:
  databaseUrl: {name: baton, key: database-url}
  redisUrl: {name: baton, key: redis-url}
  token: {name: baton, key: token}
  # It need not exist. Managers accept it too, so that `token` can be changed with no outage.
  otherToken: {name: baton, key: other-token}
  # A named key with the scope `read`. Only `autoscaling`, `check` and `serviceMonitor` use it.
  readKey: {name: baton, key: read-key}

imagePullSecrets: []

manager:
  # Required: an image that is built from packaging/Dockerfile.
  image: ""
  replicas: 2
  # The settings of TaskManager, DatabaseService, HttpService and NotificationService.
  settings: {retention: 30d}
  database: {}
  http: {}
  notifications: {}
  # Those settings can have "[oidc_secret]" for a variable such as `oidc_secret: {name: baton, key: oidc-secret}`.
  variables: {}
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 1Gi}
  # Any other fields of the pod's spec, such as `nodeSelector` or `serviceAccountName`.
  pod: {}

# By the name of the application. Each needs an `image` and a `target`, and takes the rest from `workerDefaults`.
workers: {}

workerDefaults:
  replicas: 2
  processes: 1
  concurrency: 32
  # More arguments for `baton worker`.
  args: []
  # Seconds for running tasks to end. The pod is given 15 more.
  shutdownGrace: 20
  # For handlers that enqueue: `{name, key}` of a named key.
  key: {}
  env: []
  envFrom: []
  # Run `baton check` before each upgrade, which fails if unfinished tasks would go wrong.
  check: false
  # With an image, it runs beside the others with `--canary`.
  canary: {image: "", replicas: 1}
  # It needs KEDA, and takes the place of `replicas`.
  autoscaling: {enabled: false, min: 0, max: 10}
  resources:
    requests: {cpu: 250m, memory: 256Mi}
  pod: {}

ingress:
  enabled: false
  host: ""
  className: ""
  # The Secret with its certificate. Without one, something in front of the ingress must serve HTTPS.
  tlsSecret: ""
  annotations: {}

# It needs the Prometheus Operator.
serviceMonitor:
  enabled: false
  labels: {}
