# The coordinator. It needs the secret `redistinto-tokens`, with the keys client, operator and instance.
apiVersion: v1
kind: Service
metadata:
  name: redistinto
spec:
  selector: {app.kubernetes.io/name: redistinto, app.kubernetes.io/component: coordinator}
  ports:
    - {name: resp, port: 7379}
    - {name: grpc, port: 7380}
    - {name: http, port: 7381}
---
# For instances and Prometheus. The coordinator is ready only once instances have joined, so they
# need a name that leads to it before that.
apiVersion: v1
kind: Service
metadata:
  name: redistinto-coordinator
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: redistinto, app.kubernetes.io/component: coordinator}
  ports:
    - {name: grpc, port: 7380}
    - {name: http, port: 7381}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: redistinto-coordinator
spec:
  # More than one needs --etcd. Without it, each would lead a cluster of its own.
  replicas: 1
  serviceName: redistinto-coordinator
  selector:
    matchLabels: &labels {app.kubernetes.io/name: redistinto, app.kubernetes.io/component: coordinator}
  template:
    metadata:
      labels: *labels
    spec:
      # Kubernetes would otherwise set variables that start with REDISTINTO_.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: coordinator
          image: redistinto:0.1.1
          command:
            - redistinto
            - coordinator
            - --preset=store
            - --max-memory=1GiB
            - --min-copies=2
            - --data-dir=/data/coordinator
            - --listen=0.0.0.0:7380
            - --resp-listen=0.0.0.0:7379
            - --http-listen=0.0.0.0:7381
            - --http-hosts=redistinto,redistinto-coordinator
            - --client-token-file=/tokens/client
            - --operator-token-file=/tokens/operator
            - --instance-token-file=/tokens/instance
          env:
            # For the commands that `kubectl exec` runs.
            - {name: REDISTINTO_TOKEN_FILE, value: /tokens/operator}
          ports:
            - {name: resp, containerPort: 7379}
            - {name: grpc, containerPort: 7380}
            - {name: http, containerPort: 7381}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
          resources:
            requests: {cpu: "1", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tokens, mountPath: /tokens, readOnly: true}
      volumes:
        - name: tokens
          secret: {secretName: redistinto-tokens}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
