{{- $it := dict "root" $ "part" "manager" -}}
{{- $manager := .Values.manager -}}
{{- $http := merge (dict "listen" "[http_listen]" "token" (list "[token]" "[other_token:]")) (deepCopy $manager.http) -}}
{{- if and .Values.ingress.enabled (not $http.public_url) -}}
{{- $_ := set $http "public_url" (printf "https://%s" .Values.ingress.host) -}}
{{- end -}}
{{- $config := list
  (dict "cls" "TaskManager" "settings" $manager.settings)
  (dict "cls" "DatabaseService" "settings" $manager.database)
  (dict "cls" "HttpService" "settings" $http)
  (dict "cls" "NotificationService" "settings" $manager.notifications) | toPrettyJson -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "baton.metadata" $it | nindent 2 }}
data:
  manager.json: |
    {{- $config | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "baton.metadata" $it | nindent 2 }}
spec:
  replicas: {{ $manager.replicas }}
  strategy: {rollingUpdate: {maxSurge: 1, maxUnavailable: 0}}
  selector:
    matchLabels:
      {{- include "baton.selector" $it | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "baton.selector" $it | nindent 8 }}
      annotations:
        checksum/config: {{ sha256sum $config }}
    spec:
      {{- $volume := dict "name" "config" "configMap" (dict "name" (include "baton.name" $it)) }}
      {{- $pod := merge (deepCopy $manager.pod) (dict "terminationGracePeriodSeconds" 30) }}
      {{- include "baton.pod" (dict "root" $ "part" "manager" "pod" $pod "volumes" (list $volume)) | nindent 6 }}
      containers:
        - name: manager
          image: {{ $manager.image | quote }}
          command: [baton, manager, --config, /etc/baton/manager.json]
          {{- include "baton.restricted" . | nindent 10 }}
          resources: {{ toJson $manager.resources }}
          volumeMounts: [{name: config, mountPath: /etc/baton, readOnly: true}]
          ports: [{name: http, containerPort: 7420}]
          env:
            - {name: BATON_MAIN_NAME, value: {{ .Values.name | quote }}}
            - {name: BATON_MAIN_ENV, value: {{ .Values.env | quote }}}
            - {name: BATON_HTTP_LISTEN, value: "0.0.0.0:7420"}
            - {name: BATON_LOG_FORMAT, value: json}
            {{- $secrets := .Values.secrets }}
            {{- $own := dict "database_url" $secrets.databaseUrl "redis_url" $secrets.redisUrl "token" $secrets.token }}
            {{- $_ := set $own "other_token" (merge (dict "optional" true) $secrets.otherToken) }}
            {{- range $name, $secret := merge $own $manager.variables }}
            - {name: BATON_{{ upper $name }}, valueFrom: {secretKeyRef: {{ toJson $secret }}}}
            {{- end }}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5, failureThreshold: 6}
          readinessProbe: {httpGet: {path: /readyz, port: http}, timeoutSeconds: 3, periodSeconds: 2}
          # It serves until every proxy has heard that it is leaving.
          lifecycle: {preStop: {sleep: {seconds: 5}}}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "baton.metadata" $it | nindent 2 }}
spec:
  ports: [{name: http, port: 7420, targetPort: http}]
  selector:
    {{- include "baton.selector" $it | nindent 4 }}
---
{{ include "baton.budget" (dict "root" $ "part" "manager" "most" 1) }}
