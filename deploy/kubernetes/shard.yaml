# One shard of three copies, each on a node of its own. For another, replace `shard-a` throughout.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: shard-a
spec:
  replicas: 3
  serviceName: shard-a
  # When all copies have stopped, the shard waits for all. So none may wait for another to be ready.
  podManagementPolicy: Parallel
  selector:
    matchLabels: &labels {app.kubernetes.io/name: redistinto, app.kubernetes.io/component: shard-a}
  template:
    metadata:
      labels: *labels
    spec:
      # Kubernetes would otherwise set variables that start with REDISTINTO_.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # A primary hands over, and syncs its log. Key files can need minutes more.
      terminationGracePeriodSeconds: 300
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector: {matchLabels: *labels}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: instance
          image: redistinto:0.1.1
          # The first pod founds the shard, and the others join it.
          command:
            - sh
            - -c
            - |
              [ "$REDISTINTO_NAME" = shard-a-0 ] || export REDISTINTO_REPLICA_OF=shard-a-0
              exec redistinto instance --preset=store --mount=/data/mount --token-file=/tokens/instance
          env:
            - name: REDISTINTO_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - {name: REDISTINTO_COORDINATOR, value: "redistinto-coordinator:7380"}
          # Ready means up and in sync, so an update or an eviction waits until this copy has caught up.
          # There is no liveness probe: this one also fails while the coordinator is away.
          readinessProbe:
            exec:
              command:
                - sh
                - -c
                - |
                  list=`redistinto admin instances --token-file=/tokens/operator` &&
                    echo "$list" | grep -Eq "^$REDISTINTO_NAME +up" &&
                    echo "$list" | grep -Eq " $REDISTINTO_NAME +(primary|replica) +yes"
            periodSeconds: 5
            timeoutSeconds: 5
          # 1.25 times the coordinator's --max-memory, and some room for the probe and large values.
          resources:
            requests: {cpu: 500m, memory: 1536Mi}
            limits: {memory: 1536Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tokens, mountPath: /tokens, readOnly: true}
      volumes:
        - name: tokens
          secret:
            secretName: redistinto-tokens
            items:
              - {key: instance, path: instance}
              - {key: operator, path: operator}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # The log needs up to four times the data, plus 64 MiB.
          requests: {storage: 5Gi}
---
# A StatefulSet needs one. Instances listen on no port.
apiVersion: v1
kind: Service
metadata:
  name: shard-a
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: redistinto, app.kubernetes.io/component: shard-a}
---
# With --min-copies=2, the shard takes writes while one of its three copies is away.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: shard-a
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: redistinto, app.kubernetes.io/component: shard-a}
