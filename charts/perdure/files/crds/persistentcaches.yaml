# Generated from libs/api by `make crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: persistentcaches.perdure.dev
spec:
  group: perdure.dev
  names:
    categories:
    - perdure
    kind: PersistentCache
    plural: persistentcaches
    shortNames:
    - pcache
    singular: persistentcache
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .status.readyInstances
      name: Instances
      type: integer
    - jsonPath: .status.persistence
      name: Persistence
      type: string
    - jsonPath: .status.lastBackupTime
      name: Last backup
      type: date
    - jsonPath: .status.primary
      name: Primary
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1
    schema:
      openAPIV3Schema:
        description: A Redis-compatible store with its volume, its password and its backups.
        properties:
          metadata:
            type: object
          spec:
            description: 'What the cache should be. Every field has a default: `spec: {}` is a durable cache with a generated password.'
            properties:
              acceptLoss:
                description: Lets a cache go on that waits because it would lose data. The Ready condition gives the value, and says what would be lost. A value accepts that one loss, and does nothing if it stays.
                maxLength: 32
                pattern: ^loss-[0-9a-f]+$
                type: string
              auth:
                description: How clients authenticate.
                properties:
                  enabled:
                    description: 'With false there is no password: whoever reaches the cache may read and delete all of it. true unless set. A change restarts the pods, one at a time.'
                    type: boolean
                  passwordOverlap:
                    description: How long a password still works after it was replaced, as in 10m; not at all unless set. A Secret may also hold the key `previous-password`, which works for as long as it is there.
                    maxLength: 32
                    minLength: 2
                    pattern: ^([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,7}s)?([0-9]{1,9}ms)?$
                    type: string
                  passwordSecret:
                    description: A Secret in the cache's namespace whose key `password` holds the password. Unless set, one is generated. Either way, clients find it in the Secret NAME-auth.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  users:
                    description: Further users, each with its own password and rights. Applied without a restart.
                    items:
                      properties:
                        name:
                          description: The name to log in with. `default`, and names that begin with `perdure`, are taken.
                          maxLength: 63
                          pattern: ^[A-Za-z0-9][A-Za-z0-9_.@-]*$
                          type: string
                          x-kubernetes-validations:
                          - message: 'is taken: it must not be default, nor begin with perdure'
                            rule: '!self.matches(''^(default$|perdure)'')'
                        passwordSecret:
                          description: A Secret in the cache's namespace whose key `password` holds the user's password.
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                          type: string
                        rules:
                          description: 'What the user may do, as ACL SETUSER takes it: "~app:* +@read". It holds no passwords.'
                          maxLength: 4096
                          pattern: ^[^\x00-\x1f\x7f]+$
                          type: string
                          x-kubernetes-validations:
                          - message: must not set or remove passwords; the password comes from passwordSecret
                            rule: '!self.matches(''(?i)(^| )([<>#!]|(nopass|resetpass|reset)( |$))'')'
                      required:
                      - name
                      - passwordSecret
                      - rules
                      type: object
                    maxItems: 64
                    type: array
                    x-kubernetes-list-map-keys:
                    - name
                    x-kubernetes-list-type: map
                type: object
                x-kubernetes-validations:
                - fieldPath: .enabled
                  message: cannot be false together with passwordSecret or passwordOverlap
                  rule: '!(has(self.enabled) && !self.enabled) || !has(self.passwordSecret) && !has(self.passwordOverlap)'
              backup:
                description: Copies of the data outside its volume.
                properties:
                  targets:
                    description: 'Where backups go. Targets are independent: one that fails does not delay another.'
                    items:
                      description: One place for backups. Give exactly one of s3, gcs, azure, sftp and volume.
                      properties:
                        azure:
                          description: A container of Azure Blob Storage.
                          properties:
                            accessTier:
                              description: 'The tier of every blob: Hot, Cool or Cold. The account''s default unless set.'
                              enum:
                              - Hot
                              - Cool
                              - Cold
                              maxLength: 63
                              type: string
                            account:
                              description: The name of the storage account.
                              maxLength: 24
                              minLength: 3
                              pattern: ^[a-z0-9]+$
                              type: string
                            caSecret:
                              description: A Secret in the cache's namespace whose key `ca.crt` holds the certificates to trust for the endpoint.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                              type: string
                            container:
                              description: The name of a container that exists.
                              maxLength: 63
                              minLength: 3
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                              type: string
                            credentialsSecret:
                              description: A Secret in the cache's namespace with the key AZURE_STORAGE_ACCOUNT_KEY or AZURE_STORAGE_SAS_TOKEN.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                              type: string
                            encryptionScope:
                              description: The encryption scope of every blob; the container's default unless set.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9_-]+$
                              type: string
                            endpoint:
                              description: The URL of the account's blob service; Azure's unless set.
                              maxLength: 512
                              pattern: ^https?://([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?(/[A-Za-z0-9._~/-]*)?$
                              type: string
                            prefix:
                              description: The folder in the container to keep backups under, as in prod/eu.
                              maxLength: 512
                              pattern: ^([A-Za-z0-9_=-][A-Za-z0-9_=.-]*(/|$))*$
                              type: string
                            workloadIdentity:
                              description: Use the identity of the pod's service account (see pod.serviceAccountName) in place of credentialsSecret.
                              type: boolean
                          required:
                          - account
                          - container
                          type: object
                          x-kubernetes-validations:
                          - fieldPath: .credentialsSecret
                            message: 'give either this or workloadIdentity: true'
                            rule: has(self.credentialsSecret) != (has(self.workloadIdentity) && self.workloadIdentity)
                        continuous:
                          description: Ship the log as it is written, so that any moment can be restored. It needs persistence.aof.
                          properties:
                            interval:
                              description: How often new writes are shipped, from 100ms to 1h; 1s unless set.
                              maxLength: 32
                              minLength: 2
                              pattern: ^([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,7}s)?([0-9]{1,9}ms)?$
                              type: string
                              x-kubernetes-validations:
                              - message: must be from 100ms to 1h
                                rule: duration(self) >= duration('100ms') && duration(self) <= duration('1h')
                          type: object
                        drill:
                          description: Restore from this target into a scratch server on a schedule, and report the result.
                          properties:
                            schedule:
                              description: When to drill, written like the target's schedule.
                              maxLength: 200
                              type: string
                              x-kubernetes-validations:
                              - message: must be five cron fields (minute 0-59, hour 0-23, day 1-31, month 1-12, weekday 0-7), as in "0 * * * *", or @hourly, @daily, @weekly, @monthly or @yearly
                                rule: self.matches('(?i)^(@(hourly|daily|weekly|monthly|yearly)|([*]|([0-5]?[0-9])(-([0-5]?[0-9]))?)(/[1-9][0-9]?)?(,([*]|([0-5]?[0-9])(-([0-5]?[0-9]))?)(/[1-9][0-9]?)?)* +([*]|([01]?[0-9]|2[0-3])(-([01]?[0-9]|2[0-3]))?)(/[1-9][0-9]?)?(,([*]|([01]?[0-9]|2[0-3])(-([01]?[0-9]|2[0-3]))?)(/[1-9][0-9]?)?)* +([*]|(0?[1-9]|[12][0-9]|3[01])(-(0?[1-9]|[12][0-9]|3[01]))?)(/[1-9][0-9]?)?(,([*]|(0?[1-9]|[12][0-9]|3[01])(-(0?[1-9]|[12][0-9]|3[01]))?)(/[1-9][0-9]?)?)* +([*]|(0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(-(0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))?)(/[1-9][0-9]?)?(,([*]|(0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(-(0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))?)(/[1-9][0-9]?)?)* +([*]|([0-7]|sun|mon|tue|wed|thu|fri|sat)(-([0-7]|sun|mon|tue|wed|thu|fri|sat))?)(/[1-9][0-9]?)?(,([*]|([0-7]|sun|mon|tue|wed|thu|fri|sat)(-([0-7]|sun|mon|tue|wed|thu|fri|sat))?)(/[1-9][0-9]?)?)*)$')
                              - message: has a range that runs backwards
                                rule: self.findAll('[0-9]+-[0-9]+').all(r, int(r.find('^[0-9]+')) <= int(r.find('[0-9]+$')))
                              - message: names a date that never comes
                                rule: '!self.matches(''(?i) (3[01] +(0?2|feb)|31 +(0?[469]|11|apr|jun|sep|nov)) +[*]$'')'
                          required:
                          - schedule
                          type: object
                        encryption:
                          description: 'Encrypt with age. Without the key, the backups cannot be restored: keep a copy outside the cluster.'
                          properties:
                            secret:
                              description: 'A Secret in the cache''s namespace with the key `identity` (age keys: the first encrypts, all decrypt), or with `passphrase` and perhaps `previous-passphrases`, one a line.'
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                              type: string
                          required:
                          - secret
                          type: object
                        gcs:
                          description: A bucket of Google Cloud Storage.
                          properties:
                            bucket:
                              description: The name of a bucket that exists.
                              maxLength: 255
                              minLength: 3
                              pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                              type: string
                            caSecret:
                              description: A Secret in the cache's namespace whose key `ca.crt` holds the certificates to trust for the endpoint.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                              type: string
                            credentialsSecret:
                              description: A Secret in the cache's namespace whose key `credentials.json` holds a service account's key.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                              type: string
                            endpoint:
                              description: The URL of a server of the XML API; Google's unless set.
                              maxLength: 512
                              pattern: ^https?://([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?(/[A-Za-z0-9._~/-]*)?$
                              type: string
                            kmsKeyName:
                              description: The Cloud KMS key of every object, as in projects/P/locations/L/keyRings/R/cryptoKeys/K.
                              maxLength: 2048
                              pattern: ^[A-Za-z0-9:/_.-]+$
                              type: string
                            prefix:
                              description: The folder in the bucket to keep backups under, as in prod/eu.
                              maxLength: 512
                              pattern: ^([A-Za-z0-9_=-][A-Za-z0-9_=.-]*(/|$))*$
                              type: string
                            storageClass:
                              description: The class of every object, as in NEARLINE; the bucket's default unless set.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9_-]+$
                              type: string
                            workloadIdentity:
                              description: Use the identity of the pod's service account (see pod.serviceAccountName) in place of credentialsSecret.
                              type: boolean
                          required:
                          - bucket
                          type: object
                          x-kubernetes-validations:
                          - fieldPath: .credentialsSecret
                            message: 'give either this or workloadIdentity: true'
                            rule: has(self.credentialsSecret) != (has(self.workloadIdentity) && self.workloadIdentity)
                        heartbeat:
                          description: Call a URL after each verified backup, for an alarm outside the cluster.
                          properties:
                            urlSecret:
                              description: A Secret in the cache's namespace whose key `url` holds the URL.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                              type: string
                          required:
                          - urlSecret
                          type: object
                        name:
                          description: The name that a CacheBackup, bootstrap.restore and the status use for this target.
                          maxLength: 63
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                          type: string
                        retention:
                          description: 'Which backups are kept: 48 hourly and 30 daily unless a count is given. The last good one is never removed.'
                          properties:
                            daily:
                              description: Keep the newest backup of each of this many days.
                              format: int32
                              maximum: 100000.0
                              minimum: 0.0
                              type: integer
                            hourly:
                              description: Keep the newest backup of each of this many hours.
                              format: int32
                              maximum: 100000.0
                              minimum: 0.0
                              type: integer
                            monthly:
                              description: Keep the newest backup of each of this many months.
                              format: int32
                              maximum: 100000.0
                              minimum: 0.0
                              type: integer
                            weekly:
                              description: Keep the newest backup of each of this many weeks.
                              format: int32
                              maximum: 100000.0
                              minimum: 0.0
                              type: integer
                          type: object
                        s3:
                          description: A bucket of Amazon S3 or of a compatible server.
                          properties:
                            bucket:
                              description: The name of a bucket that exists.
                              maxLength: 255
                              minLength: 3
                              pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                              type: string
                            caSecret:
                              description: A Secret in the cache's namespace whose key `ca.crt` holds the certificates to trust for the endpoint.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                              type: string
                            credentialsSecret:
                              description: A Secret in the cache's namespace with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                              type: string
                            endpoint:
                              description: The URL of an S3-compatible server, as in https://s3.example.com. Amazon's unless set.
                              maxLength: 512
                              pattern: ^https?://([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?(/[A-Za-z0-9._~/-]*)?$
                              type: string
                            kmsKeyId:
                              description: The id, alias or ARN of the KMS key. It implies aws:kms, unless serverSideEncryption is aws:kms:dsse.
                              maxLength: 2048
                              pattern: ^[A-Za-z0-9:/_.-]+$
                              type: string
                            pathStyle:
                              description: Whether the bucket is named in the URL's path and not in its host. Unless set, it is so with an endpoint.
                              type: boolean
                            prefix:
                              description: The folder in the bucket to keep backups under, as in prod/eu.
                              maxLength: 512
                              pattern: ^([A-Za-z0-9_=-][A-Za-z0-9_=.-]*(/|$))*$
                              type: string
                            region:
                              description: The bucket's region. Unless set, or if the bucket is elsewhere, it is found by asking us-east-1 or this one.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9_-]+$
                              type: string
                            serverSideEncryption:
                              description: 'The encryption that every upload asks for: AES256, aws:kms or aws:kms:dsse. The bucket''s default unless set.'
                              enum:
                              - AES256
                              - aws:kms
                              - aws:kms:dsse
                              maxLength: 63
                              type: string
                            storageClass:
                              description: The class of every object, as in STANDARD_IA; the bucket's default unless set. Not one that needs thawing.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9_-]+$
                              type: string
                              x-kubernetes-validations:
                              - message: must be a class that can be read without thawing, such as STANDARD_IA or GLACIER_IR
                                rule: '!(self in ["GLACIER", "DEEP_ARCHIVE"])'
                            workloadIdentity:
                              description: Use the identity of the pod's service account (see pod.serviceAccountName) in place of credentialsSecret.
                              type: boolean
                          required:
                          - bucket
                          type: object
                          x-kubernetes-validations:
                          - fieldPath: .credentialsSecret
                            message: 'give either this or workloadIdentity: true'
                            rule: has(self.credentialsSecret) != (has(self.workloadIdentity) && self.workloadIdentity)
                          - fieldPath: .kmsKeyId
                            message: 'cannot go with serverSideEncryption: AES256'
                            rule: '!has(self.kmsKeyId) || !has(self.serverSideEncryption) || self.serverSideEncryption != ''AES256'''
                        schedule:
                          description: 'When to back up: five cron fields, as in "0 * * * *", or @hourly, @daily, @weekly, @monthly or @yearly. Without it, the target gets a backup every 24 hours; with `never`, none by the clock.'
                          maxLength: 200
                          type: string
                          x-kubernetes-validations:
                          - message: must be five cron fields (minute 0-59, hour 0-23, day 1-31, month 1-12, weekday 0-7), as in "0 * * * *", or @hourly, @daily, @weekly, @monthly or @yearly
                            rule: self == 'never' || self.matches('(?i)^(@(hourly|daily|weekly|monthly|yearly)|([*]|([0-5]?[0-9])(-([0-5]?[0-9]))?)(/[1-9][0-9]?)?(,([*]|([0-5]?[0-9])(-([0-5]?[0-9]))?)(/[1-9][0-9]?)?)* +([*]|([01]?[0-9]|2[0-3])(-([01]?[0-9]|2[0-3]))?)(/[1-9][0-9]?)?(,([*]|([01]?[0-9]|2[0-3])(-([01]?[0-9]|2[0-3]))?)(/[1-9][0-9]?)?)* +([*]|(0?[1-9]|[12][0-9]|3[01])(-(0?[1-9]|[12][0-9]|3[01]))?)(/[1-9][0-9]?)?(,([*]|(0?[1-9]|[12][0-9]|3[01])(-(0?[1-9]|[12][0-9]|3[01]))?)(/[1-9][0-9]?)?)* +([*]|(0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(-(0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))?)(/[1-9][0-9]?)?(,([*]|(0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(-(0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))?)(/[1-9][0-9]?)?)* +([*]|([0-7]|sun|mon|tue|wed|thu|fri|sat)(-([0-7]|sun|mon|tue|wed|thu|fri|sat))?)(/[1-9][0-9]?)?(,([*]|([0-7]|sun|mon|tue|wed|thu|fri|sat)(-([0-7]|sun|mon|tue|wed|thu|fri|sat))?)(/[1-9][0-9]?)?)*)$')
                          - message: has a range that runs backwards
                            rule: self.findAll('[0-9]+-[0-9]+').all(r, int(r.find('^[0-9]+')) <= int(r.find('[0-9]+$')))
                          - message: names a date that never comes
                            rule: '!self.matches(''(?i) (3[01] +(0?2|feb)|31 +(0?[469]|11|apr|jun|sep|nov)) +[*]$'')'
                        sftp:
                          description: A directory on an SSH server.
                          properties:
                            host:
                              description: The server's name or address.
                              maxLength: 253
                              pattern: ^[A-Za-z0-9:][A-Za-z0-9._:-]*$
                              type: string
                            hostKey:
                              description: The server's public key, as in "ssh-ed25519 AAAA...". A server with another key is refused.
                              maxLength: 8192
                              minLength: 1
                              type: string
                            keySecret:
                              description: A Secret in the cache's namespace whose key `ssh-privatekey` holds the user's key.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                              type: string
                            path:
                              description: A directory on the server; if relative, under the user's home.
                              maxLength: 1024
                              pattern: ^[^\x00-\x1f]+$
                              type: string
                            port:
                              description: The server's port; 22 unless set.
                              format: int32
                              maximum: 65535.0
                              minimum: 1.0
                              type: integer
                            user:
                              description: The user to log in as.
                              maxLength: 255
                              pattern: ^[A-Za-z0-9_][A-Za-z0-9_.@+-]*$
                              type: string
                          required:
                          - host
                          - hostKey
                          - keySecret
                          - path
                          - user
                          type: object
                        timeZone:
                          description: The time zone of this target's schedules and of its retention's days, as in Europe/Paris; UTC unless set.
                          maxLength: 64
                          pattern: ^[A-Za-z][A-Za-z0-9_+-]*(/[A-Za-z0-9_+-]+)*$
                          type: string
                        volume:
                          description: A volume other than the cache's own.
                          properties:
                            claimName:
                              description: 'A PersistentVolumeClaim in the cache''s namespace, which every pod mounts: with several instances it must be ReadWriteMany. Adding or removing a claim restarts the pods.'
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                              type: string
                            path:
                              description: A directory, for `perdure run` only. A cluster refuses it.
                              maxLength: 4096
                              minLength: 1
                              type: string
                          type: object
                          x-kubernetes-validations:
                          - fieldPath: .path
                            message: is for perdure run only; in a cluster, give claimName
                            rule: '!has(self.path)'
                          - fieldPath: .claimName
                            message: is required
                            rule: has(self.claimName) || has(self.path)
                      required:
                      - name
                      type: object
                      x-kubernetes-validations:
                      - message: needs exactly one of s3, gcs, azure, sftp and volume
                        rule: '(has(self.s3) ? 1 : 0) + (has(self.gcs) ? 1 : 0) + (has(self.azure) ? 1 : 0) + (has(self.sftp) ? 1 : 0) + (has(self.volume) ? 1 : 0) == 1'
                    maxItems: 16
                    type: array
                    x-kubernetes-list-map-keys:
                    - name
                    x-kubernetes-list-type: map
                type: object
              bootstrap:
                description: Where the first content comes from. It acts only on an empty volume.
                properties:
                  import:
                    description: Follow a live Redis or Valkey as its replica, until cutOver.
                    properties:
                      caSecret:
                        description: A Secret in the cache's namespace whose key `ca.crt` holds the certificates to trust. It implies tls.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                      cutOver:
                        default: false
                        description: Stop following, and accept writes. It cannot be undone.
                        type: boolean
                        x-kubernetes-validations:
                        - message: 'cannot be undone: following the source again would discard the writes since'
                          rule: self || !oldSelf
                      host:
                        description: The name or address of the server to follow.
                        maxLength: 253
                        pattern: ^[A-Za-z0-9:][A-Za-z0-9._:-]*$
                        type: string
                      passwordSecret:
                        description: A Secret in the cache's namespace whose key `password` holds that user's password.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                      port:
                        description: Its port; 6379 unless set.
                        format: int32
                        maximum: 65535.0
                        minimum: 1.0
                        type: integer
                      tls:
                        description: Connect with TLS.
                        type: boolean
                      username:
                        description: The user to log in as; its default user unless set.
                        maxLength: 255
                        pattern: ^[!-~]+$
                        type: string
                    required:
                    - host
                    type: object
                  restore:
                    description: 'Restore from a target before the server starts, if the volume holds no data: the latest, unless one of backup, time and beforeLastFlush is given. It applies once. Without it, an empty cache restores its own latest.'
                    properties:
                      backup:
                        description: Restore the backup of this name, as `perdure backups` lists it.
                        maxLength: 128
                        pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                        type: string
                      beforeLastFlush:
                        description: Restore the content just before the last FLUSHALL.
                        type: boolean
                      cache:
                        description: Restore what the cache of this name left on the target; this cache's own unless set.
                        maxLength: 52
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                        type: string
                      ifExists:
                        default: false
                        description: Start empty if the target holds no backup, so that one manifest serves the first start and a recovery. A target that cannot be read is still an error.
                        type: boolean
                      namespace:
                        description: The namespace under which the backups lie on the target; this cache's own unless set. The target's Secrets still come from this cache's namespace.
                        maxLength: 63
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                        type: string
                      target:
                        description: The name of one of backup.targets.
                        maxLength: 63
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                        type: string
                      time:
                        description: Restore the content at this time, as in "2026-12-21T09:30:00Z". The target must have been continuous then.
                        format: date-time
                        maxLength: 40
                        pattern: ^[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9]{2}:[0-9]{2}:[0-9]{2}(\.[0-9]{1,9})?(Z|[+-][0-9]{2}:[0-9]{2})$
                        type: string
                    required:
                    - target
                    type: object
                    x-kubernetes-validations:
                    - message: takes at most one of backup, time and beforeLastFlush
                      rule: '(has(self.backup) ? 1 : 0) + (has(self.time) ? 1 : 0) + (has(self.beforeLastFlush) && self.beforeLastFlush ? 1 : 0) <= 1'
                type: object
                x-kubernetes-validations:
                - message: takes at most one of restore and import
                  rule: '!has(self.restore) || !has(self.__import__)'
              config:
                description: 'Further options of the server, by their names in redis.conf, as in `maxmemory-policy: allkeys-lru`. Those that the operator sets are refused. One that the server reads only at its start restarts the pods, one at a time.'
                properties:
                  aclfile:
                    description: 'Refused: it is set by the operator, from spec.auth.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.auth
                      rule: 'false'
                  aof-disable-auto-gc:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  aof-rewrite-max-bandwidth:
                    description: 'Refused: it is set by the operator, from spec.persistence.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.persistence
                      rule: 'false'
                  appenddirname:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  appendfilename:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  appendfsync:
                    description: 'Refused: it is set by the operator, from spec.persistence.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.persistence
                      rule: 'false'
                  appendonly:
                    description: 'Refused: it is set by the operator, from spec.persistence.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.persistence
                      rule: 'false'
                  auto-aof-rewrite-min-size:
                    description: 'Refused: it is set by the operator, from spec.persistence.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.persistence
                      rule: 'false'
                  auto-aof-rewrite-percentage:
                    description: 'Refused: it is set by the operator, from spec.persistence.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.persistence
                      rule: 'false'
                  bind:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  cluster-enabled:
                    description: 'Refused: it is set by the operator, from spec.instances and spec.bootstrap.import.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.instances and spec.bootstrap.import
                      rule: 'false'
                  daemonize:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  dbfilename:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  dir:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  enable-protected-configs:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  fatal-error-file:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  include:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  loadmodule:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  log-format:
                    description: 'Refused: it is set by the operator, from spec.logFormat.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.logFormat
                      rule: 'false'
                  logfile:
                    description: 'Refused: it is set by the operator, from spec.logFormat.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.logFormat
                      rule: 'false'
                  masterauth:
                    description: 'Refused: it is set by the operator, from spec.auth.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.auth
                      rule: 'false'
                  masteruser:
                    description: 'Refused: it is set by the operator, from spec.auth.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.auth
                      rule: 'false'
                  maxmemory:
                    description: 'Refused: it is set by the operator, from spec.maxmemory.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.maxmemory
                      rule: 'false'
                  pidfile:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  port:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  primary-port:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  primaryauth:
                    description: 'Refused: it is set by the operator, from spec.auth.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.auth
                      rule: 'false'
                  primaryuser:
                    description: 'Refused: it is set by the operator, from spec.auth.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.auth
                      rule: 'false'
                  protected-mode:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  rename-command:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  replica-read-only:
                    description: 'Refused: it is set by the operator, from spec.instances and spec.bootstrap.import.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.instances and spec.bootstrap.import
                      rule: 'false'
                  replica-tls-server-name:
                    description: 'Refused: it is set by the operator, from spec.tls.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.tls
                      rule: 'false'
                  replicaof:
                    description: 'Refused: it is set by the operator, from spec.instances and spec.bootstrap.import.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.instances and spec.bootstrap.import
                      rule: 'false'
                  replication-group:
                    description: 'Refused: it is set by the operator, from spec.instances and spec.bootstrap.import.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.instances and spec.bootstrap.import
                      rule: 'false'
                  replication-managed:
                    description: 'Refused: it is set by the operator, from spec.instances and spec.bootstrap.import.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.instances and spec.bootstrap.import
                      rule: 'false'
                  replication-member:
                    description: 'Refused: it is set by the operator, from spec.instances and spec.bootstrap.import.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.instances and spec.bootstrap.import
                      rule: 'false'
                  requirepass:
                    description: 'Refused: it is set by the operator, from spec.auth.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.auth
                      rule: 'false'
                  save:
                    description: 'Refused: it is set by the operator, from spec.persistence.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.persistence
                      rule: 'false'
                  slave-read-only:
                    description: 'Refused: it is set by the operator, from spec.instances and spec.bootstrap.import.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.instances and spec.bootstrap.import
                      rule: 'false'
                  slaveof:
                    description: 'Refused: it is set by the operator, from spec.instances and spec.bootstrap.import.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.instances and spec.bootstrap.import
                      rule: 'false'
                  tls-ca-cert-dir:
                    description: 'Refused: it is set by the operator, from spec.tls.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.tls
                      rule: 'false'
                  tls-ca-cert-file:
                    description: 'Refused: it is set by the operator, from spec.tls.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.tls
                      rule: 'false'
                  tls-cert-file:
                    description: 'Refused: it is set by the operator, from spec.tls.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.tls
                      rule: 'false'
                  tls-key-file:
                    description: 'Refused: it is set by the operator, from spec.tls.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.tls
                      rule: 'false'
                  tls-key-file-pass:
                    description: 'Refused: it is set by the operator, from spec.tls.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.tls
                      rule: 'false'
                  tls-port:
                    description: 'Refused: it is set by the operator, from spec.tls.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.tls
                      rule: 'false'
                  tls-replication:
                    description: 'Refused: it is set by the operator, from spec.tls.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.tls
                      rule: 'false'
                  unixsocket:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  unixsocketperm:
                    description: 'Refused: it is set by the operator, from the layout of the pod.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from the layout of the pod
                      rule: 'false'
                  user:
                    description: 'Refused: it is set by the operator, from spec.auth.'
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: is set by the operator, from spec.auth
                      rule: 'false'
                type: object
                x-kubernetes-preserve-unknown-fields: true
              image:
                description: The image of the cache's pods; the operator's own unless set. A change restarts the pods, one at a time.
                maxLength: 512
                pattern: ^[A-Za-z0-9][A-Za-z0-9._:/@-]*$
                type: string
              instances:
                default: 1
                description: 'How many pods hold the data: one primary, and replicas that take over from it. 3 survives the loss of any one.'
                format: int32
                maximum: 9.0
                minimum: 1.0
                type: integer
              logFormat:
                description: 'The form of the pods'' logs: text (the default) or json. Applied without a restart.'
                enum:
                - text
                - json
                type: string
              maxmemory:
                description: How much memory the data may take, as in 1536Mi; 0 means no limit. Unless set, it is three quarters of the memory limit of the server's container, whoever set that, or unlimited without one. Applied without a restart.
                maxLength: 32
                minimum: 0.0
                pattern: ^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|k|M|G|T)?$
                x-kubernetes-int-or-string: true
              networkPolicy:
                description: If set, a NetworkPolicy admits only the clients that it lists.
                properties:
                  from:
                    description: The clients, as in a NetworkPolicy's ingress rule. Unless set, every pod of the cache's namespace.
                    items:
                      description: NetworkPolicyPeer describes a peer to allow traffic to/from. Only certain combinations of fields are allowed
                      properties:
                        ipBlock:
                          description: ipBlock defines policy on a particular IPBlock. If this field is set then neither of the other fields can be.
                          properties:
                            cidr:
                              description: cidr is a string representing the IPBlock Valid examples are "192.168.1.0/24" or "2001:db8::/64"
                              type: string
                            except:
                              description: except is a slice of CIDRs that should not be included within an IPBlock Valid examples are "192.168.1.0/24" or "2001:db8::/64" Except values will be rejected if they are outside the cidr range
                              items:
                                type: string
                              type: array
                          required:
                          - cidr
                          type: object
                        namespaceSelector:
                          description: namespaceSelector selects namespaces using cluster-scoped labels. This field follows standard label selector semantics; if present but empty, it selects all namespaces. If podSelector is also set, then the NetworkPolicyPeer as a whole selects the pods matching podSelector in the namespaces selected by namespaceSelector. Otherwise it selects all pods in the namespaces selected by namespaceSelector.
                          properties:
                            matchExpressions:
                              description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                              items:
                                description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                properties:
                                  key:
                                    description: key is the label key that the selector applies to.
                                    type: string
                                  operator:
                                    description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                    type: string
                                  values:
                                    description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                              type: object
                          type: object
                        podSelector:
                          description: podSelector is a label selector which selects pods. This field follows standard label selector semantics; if present but empty, it selects all pods. If namespaceSelector is also set, then the NetworkPolicyPeer as a whole selects the pods matching podSelector in the Namespaces selected by NamespaceSelector. Otherwise it selects the pods matching podSelector in the policy's own namespace.
                          properties:
                            matchExpressions:
                              description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                              items:
                                description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                properties:
                                  key:
                                    description: key is the label key that the selector applies to.
                                    type: string
                                  operator:
                                    description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                    type: string
                                  values:
                                    description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                              type: object
                          type: object
                      type: object
                    maxItems: 64
                    type: array
                type: object
              paused:
                description: While true, the operator changes nothing and only reports status. Failover and backups go on.
                type: boolean
              persistence:
                default:
                  aof:
                    appendfsync: always
                    enabled: true
                    rewrite:
                      minSize: 64Mi
                      percentage: 100
                  rdb:
                    savePoints:
                    - changes: 1
                      seconds: 3600
                    - changes: 100
                      seconds: 300
                    - changes: 10000
                      seconds: 60
                description: 'How the data is kept on the volume: RDB snapshots, the append-only file, both (the default) or neither. Applied without a restart.'
                properties:
                  aof:
                    default:
                      appendfsync: always
                      enabled: true
                      rewrite:
                        minSize: 64Mi
                        percentage: 100
                    description: 'The append-only file: a log of every write.'
                    properties:
                      appendfsync:
                        default: always
                        description: 'When the log is synced to disk: always (before each reply), everysec (a power cut loses at most a second) or no (left to the kernel). A killed process loses no acknowledged write in any of them.'
                        enum:
                        - always
                        - everysec
                        - 'no'
                        - false
                        x-kubernetes-preserve-unknown-fields: true
                      enabled:
                        default: true
                        description: Whether writes are logged. Without the log, a crash loses the writes since the last snapshot.
                        type: boolean
                      rewrite:
                        default:
                          minSize: 64Mi
                          percentage: 100
                        description: When and how fast the log is compacted.
                        properties:
                          maxBandwidth:
                            description: The most that a rewrite writes in a second, as in 50Mi. Unset or 0 means no cap.
                            maxLength: 32
                            minimum: 0.0
                            pattern: ^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|k|M|G|T)?$
                            x-kubernetes-int-or-string: true
                          maxFsyncLatency:
                            description: 'A rewrite waits while syncing the log takes longer than this: 100ms unless set. 0s turns that off.'
                            maxLength: 32
                            minLength: 2
                            pattern: ^([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,7}s)?([0-9]{1,9}ms)?$
                            type: string
                          minInterval:
                            description: The least time between two rewrites of one pod, as in 5m; none unless set.
                            maxLength: 32
                            minLength: 2
                            pattern: ^([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,7}s)?([0-9]{1,9}ms)?$
                            type: string
                          minSize:
                            default: 64Mi
                            description: Do not rewrite a log smaller than this, as in 64Mi.
                            maxLength: 32
                            minimum: 0.0
                            pattern: ^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|k|M|G|T)?$
                            x-kubernetes-int-or-string: true
                          percentage:
                            default: 100
                            description: Rewrite when the log has grown by this percentage since the last rewrite. 0 turns automatic rewrites off.
                            format: int32
                            maximum: 2147483647.0
                            minimum: 0.0
                            type: integer
                          window:
                            description: The time of day in which rewrites start. A volume that is filling overrides this and the other limits.
                            properties:
                              end:
                                description: When it closes, as in "05:00". A time before the start is on the next day.
                                maxLength: 5
                                pattern: ^([01][0-9]|2[0-3]):[0-5][0-9]$
                                type: string
                              start:
                                description: When it opens, as in "02:00".
                                maxLength: 5
                                pattern: ^([01][0-9]|2[0-3]):[0-5][0-9]$
                                type: string
                              timeZone:
                                description: The time zone of both, as in Europe/Paris; UTC unless set.
                                maxLength: 64
                                pattern: ^[A-Za-z][A-Za-z0-9_+-]*(/[A-Za-z0-9_+-]+)*$
                                type: string
                            required:
                            - end
                            - start
                            type: object
                            x-kubernetes-validations:
                            - fieldPath: .end
                              message: must differ from start
                              rule: self.start != self.end
                        type: object
                    type: object
                  rdb:
                    default:
                      savePoints:
                      - changes: 1
                        seconds: 3600
                      - changes: 100
                        seconds: 300
                      - changes: 10000
                        seconds: 60
                    description: Snapshots of the whole data set.
                    properties:
                      savePoints:
                        default:
                        - changes: 1
                          seconds: 3600
                        - changes: 100
                          seconds: 300
                        - changes: 10000
                          seconds: 60
                        description: A snapshot is saved when any of these is met, and at shutdown. An empty list turns snapshots off.
                        items:
                          description: Save once this much time has passed and this many changes were made since the last snapshot.
                          properties:
                            changes:
                              description: Changes since the last snapshot.
                              format: int32
                              maximum: 2147483647.0
                              minimum: 1.0
                              type: integer
                            seconds:
                              description: Seconds since the last snapshot.
                              format: int32
                              maximum: 2147483647.0
                              minimum: 1.0
                              type: integer
                          required:
                          - changes
                          - seconds
                          type: object
                        maxItems: 16
                        type: array
                    type: object
                type: object
              pod:
                description: Where and as whom the pods run. A change restarts them, one at a time.
                properties:
                  affinity:
                    description: As in a pod. Unless it has a podAntiAffinity, the pods prefer separate nodes.
                    properties:
                      nodeAffinity:
                        description: Describes node affinity scheduling rules for the pod.
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: The scheduler will prefer to schedule pods to nodes that satisfy the affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node matches the corresponding matchExpressions; the node(s) with the highest sum are the most preferred.
                            items:
                              description: An empty preferred scheduling term matches all objects with implicit weight 0 (i.e. it's a no-op). A null preferred scheduling term matches no objects (i.e. is also a no-op).
                              properties:
                                preference:
                                  description: A node selector term, associated with the corresponding weight.
                                  properties:
                                    matchExpressions:
                                      description: A list of node selector requirements by node's labels.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchFields:
                                      description: A list of node selector requirements by node's fields.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                  type: object
                                weight:
                                  description: Weight associated with matching the corresponding nodeSelectorTerm, in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - preference
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: If the affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to an update), the system may or may not try to eventually evict the pod from its node.
                            properties:
                              nodeSelectorTerms:
                                description: Required. A list of node selector terms. The terms are ORed.
                                items:
                                  description: A null or empty node selector term matches no objects. The requirements of them are ANDed. The TopologySelectorTerm type implements a subset of the NodeSelectorTerm.
                                  properties:
                                    matchExpressions:
                                      description: A list of node selector requirements by node's labels.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchFields:
                                      description: A list of node selector requirements by node's fields.
                                      items:
                                        description: A node selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: The label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: Represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists, DoesNotExist. Gt, and Lt.
                                            type: string
                                          values:
                                            description: An array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. If the operator is Gt or Lt, the values array must have a single element, which will be interpreted as an integer. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                  type: object
                                type: array
                            required:
                            - nodeSelectorTerms
                            type: object
                        type: object
                      podAffinity:
                        description: Describes pod affinity scheduling rules (e.g. co-locate this pod in the same node, zone, etc. as some other pod(s)).
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: The scheduler will prefer to schedule pods to nodes that satisfy the affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node has pods which matches the corresponding podAffinityTerm; the node(s) with the highest sum are the most preferred.
                            items:
                              description: The weights of all of the matched WeightedPodAffinityTerm fields are added per-node to find the most preferred node(s)
                              properties:
                                podAffinityTerm:
                                  description: Required. A pod affinity term, associated with the corresponding weight.
                                  properties:
                                    labelSelector:
                                      description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    namespaces:
                                      description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                weight:
                                  description: weight associated with matching the corresponding podAffinityTerm, in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - podAffinityTerm
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: If the affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to a pod label update), the system may or may not try to eventually evict the pod from its node. When there are multiple elements, the lists of nodes corresponding to each podAffinityTerm are intersected, i.e. all terms must be satisfied.
                            items:
                              description: Defines a set of pods (namely those matching the labelSelector relative to the given namespace(s)) that this pod should be co-located (affinity) or not co-located (anti-affinity) with, where co-located is defined as running on a node whose value of the label with key <topologyKey> matches that of any node on which a pod of the set of pods is running
                              properties:
                                labelSelector:
                                  description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                namespaces:
                                  description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            type: array
                        type: object
                      podAntiAffinity:
                        description: Describes pod anti-affinity scheduling rules (e.g. avoid putting this pod in the same node, zone, etc. as some other pod(s)).
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            description: The scheduler will prefer to schedule pods to nodes that satisfy the anti-affinity expressions specified by this field, but it may choose a node that violates one or more of the expressions. The node that is most preferred is the one with the greatest sum of weights, i.e. for each node that meets all of the scheduling requirements (resource request, requiredDuringScheduling anti-affinity expressions, etc.), compute a sum by iterating through the elements of this field and adding "weight" to the sum if the node has pods which matches the corresponding podAffinityTerm; the node(s) with the highest sum are the most preferred.
                            items:
                              description: The weights of all of the matched WeightedPodAffinityTerm fields are added per-node to find the most preferred node(s)
                              properties:
                                podAffinityTerm:
                                  description: Required. A pod affinity term, associated with the corresponding weight.
                                  properties:
                                    labelSelector:
                                      description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                      properties:
                                        matchExpressions:
                                          description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                          items:
                                            description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                            properties:
                                              key:
                                                description: key is the label key that the selector applies to.
                                                type: string
                                              operator:
                                                description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                type: string
                                              values:
                                                description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                          type: object
                                      type: object
                                    namespaces:
                                      description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                weight:
                                  description: weight associated with matching the corresponding podAffinityTerm, in the range 1-100.
                                  format: int32
                                  type: integer
                              required:
                              - podAffinityTerm
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            description: If the anti-affinity requirements specified by this field are not met at scheduling time, the pod will not be scheduled onto the node. If the anti-affinity requirements specified by this field cease to be met at some point during pod execution (e.g. due to a pod label update), the system may or may not try to eventually evict the pod from its node. When there are multiple elements, the lists of nodes corresponding to each podAffinityTerm are intersected, i.e. all terms must be satisfied.
                            items:
                              description: Defines a set of pods (namely those matching the labelSelector relative to the given namespace(s)) that this pod should be co-located (affinity) or not co-located (anti-affinity) with, where co-located is defined as running on a node whose value of the label with key <topologyKey> matches that of any node on which a pod of the set of pods is running
                              properties:
                                labelSelector:
                                  description: A label query over a set of resources, in this case pods. If it's null, this PodAffinityTerm matches with no Pods.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  description: MatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key in (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both matchLabelKeys and labelSelector. Also, matchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  description: MismatchLabelKeys is a set of pod label keys to select which pods will be taken into consideration. The keys are used to lookup values from the incoming pod labels, those key-value labels are merged with `labelSelector` as `key notin (value)` to select the group of existing pods which pods will be taken into consideration for the incoming pod's pod (anti) affinity. Keys that don't exist in the incoming pod labels will be ignored. The default value is empty. The same key is forbidden to exist in both mismatchLabelKeys and labelSelector. Also, mismatchLabelKeys cannot be set when labelSelector isn't set.
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  description: A label query over the set of namespaces that the term applies to. The term is applied to the union of the namespaces selected by this field and the ones listed in the namespaces field. null selector and null or empty namespaces list means "this pod's namespace". An empty selector ({}) matches all namespaces.
                                  properties:
                                    matchExpressions:
                                      description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                      items:
                                        description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                        properties:
                                          key:
                                            description: key is the label key that the selector applies to.
                                            type: string
                                          operator:
                                            description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                            type: string
                                          values:
                                            description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                      type: object
                                  type: object
                                namespaces:
                                  description: namespaces specifies a static list of namespace names that the term applies to. The term is applied to the union of the namespaces listed in this field and the ones selected by namespaceSelector. null or empty namespaces list and null namespaceSelector means "this pod's namespace".
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  description: This pod should be co-located (affinity) or not co-located (anti-affinity) with the pods matching the labelSelector in the specified namespaces, where co-located is defined as running on a node whose value of the label with key topologyKey matches that of any node on which any of the selected pods is running. Empty topologyKey is not allowed.
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            type: array
                        type: object
                    type: object
                  annotations:
                    additionalProperties:
                      type: string
                    description: Further annotations. Changing one is the way to restart the pods.
                    maxProperties: 64
                    type: object
                    x-kubernetes-validations:
                    - message: must not hold keys of perdure.dev/, nor app.kubernetes.io/name, instance, component or managed-by
                      rule: self.all(k, !k.startsWith('perdure.dev/') && !(k in ["app.kubernetes.io/name", "app.kubernetes.io/instance", "app.kubernetes.io/component", "app.kubernetes.io/managed-by"]))
                  env:
                    description: Further variables for every container, such as HTTPS_PROXY. HOSTNAME and names that begin with PERDURE_ are refused.
                    items:
                      description: EnvVar represents an environment variable present in a Container.
                      properties:
                        name:
                          description: Name of the environment variable. Must be a C_IDENTIFIER.
                          maxLength: 253
                          type: string
                          x-kubernetes-validations:
                          - message: must not be HOSTNAME, nor begin with PERDURE_
                            rule: '!self.matches(''^(PERDURE_|HOSTNAME$)'')'
                        value:
                          description: 'Variable references $(VAR_NAME) are expanded using the previously defined environment variables in the container and any service environment variables. If a variable cannot be resolved, the reference in the input string will be unchanged. Double $$ are reduced to a single $, which allows for escaping the $(VAR_NAME) syntax: i.e. "$$(VAR_NAME)" will produce the string literal "$(VAR_NAME)". Escaped references will never be expanded, regardless of whether the variable exists or not. Defaults to "".'
                          type: string
                        valueFrom:
                          description: Source for the environment variable's value. Cannot be used if value is not empty.
                          properties:
                            configMapKeyRef:
                              description: Selects a key of a ConfigMap.
                              properties:
                                key:
                                  description: The key to select.
                                  type: string
                                name:
                                  description: 'Name of the referent. This field is effectively required, but due to backwards compatibility is allowed to be empty. Instances of this type with an empty value here are almost certainly wrong. More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names'
                                  type: string
                                optional:
                                  description: Specify whether the ConfigMap or its key must be defined
                                  type: boolean
                              required:
                              - key
                              - name
                              type: object
                            fieldRef:
                              description: 'Selects a field of the pod: supports metadata.name, metadata.namespace, `metadata.labels[''<KEY>'']`, `metadata.annotations[''<KEY>'']`, spec.nodeName, spec.serviceAccountName, status.hostIP, status.podIP, status.podIPs.'
                              properties:
                                apiVersion:
                                  description: Version of the schema the FieldPath is written in terms of, defaults to "v1".
                                  type: string
                                fieldPath:
                                  description: Path of the field to select in the specified API version.
                                  type: string
                              required:
                              - fieldPath
                              type: object
                            resourceFieldRef:
                              description: 'Selects a resource of the container: only resources limits and requests (limits.cpu, limits.memory, limits.ephemeral-storage, requests.cpu, requests.memory and requests.ephemeral-storage) are currently supported.'
                              properties:
                                containerName:
                                  description: 'Container name: required for volumes, optional for env vars'
                                  type: string
                                divisor:
                                  description: Specifies the output format of the exposed resources, defaults to "1"
                                  x-kubernetes-int-or-string: true
                                resource:
                                  description: 'Required: resource to select'
                                  type: string
                              required:
                              - resource
                              type: object
                            secretKeyRef:
                              description: Selects a key of a secret in the pod's namespace
                              properties:
                                key:
                                  description: The key of the secret to select from. Must be a valid secret key.
                                  type: string
                                name:
                                  description: 'Name of the referent. This field is effectively required, but due to backwards compatibility is allowed to be empty. Instances of this type with an empty value here are almost certainly wrong. More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names'
                                  type: string
                                optional:
                                  description: Specify whether the Secret or its key must be defined
                                  type: boolean
                              required:
                              - key
                              - name
                              type: object
                          type: object
                      required:
                      - name
                      type: object
                    maxItems: 64
                    type: array
                  imagePullSecrets:
                    description: Secrets to pull the image with.
                    items:
                      description: LocalObjectReference contains enough information to let you locate the referenced object inside the same namespace.
                      properties:
                        name:
                          description: 'Name of the referent. This field is effectively required, but due to backwards compatibility is allowed to be empty. Instances of this type with an empty value here are almost certainly wrong. More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names'
                          type: string
                      required:
                      - name
                      type: object
                    maxItems: 16
                    type: array
                  labels:
                    additionalProperties:
                      type: string
                    description: Further labels. Those that the operator sets are refused.
                    maxProperties: 64
                    type: object
                    x-kubernetes-validations:
                    - message: must not hold keys of perdure.dev/, nor app.kubernetes.io/name, instance, component or managed-by
                      rule: self.all(k, !k.startsWith('perdure.dev/') && !(k in ["app.kubernetes.io/name", "app.kubernetes.io/instance", "app.kubernetes.io/component", "app.kubernetes.io/managed-by"]))
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: Labels that a node must have.
                    type: object
                  priorityClassName:
                    description: The pods' PriorityClass.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  securityContext:
                    description: 'As in a pod. Each field replaces its default: user, group and fsGroup 65532, or on OpenShift the namespace''s ids; runAsNonRoot; and the runtime''s seccomp profile.'
                    properties:
                      appArmorProfile:
                        description: appArmorProfile is the AppArmor options to use by the containers in this pod. Note that this field cannot be set when spec.os.name is windows.
                        properties:
                          localhostProfile:
                            description: localhostProfile indicates a profile loaded on the node that should be used. The profile must be preconfigured on the node to work. Must match the loaded name of the profile. Must be set if and only if type is "Localhost".
                            type: string
                          type:
                            description: 'type indicates which kind of AppArmor profile will be applied. Valid options are: Localhost - a profile pre-loaded on the node. RuntimeDefault - the container runtime''s default profile. Unconfined - no AppArmor enforcement.'
                            type: string
                        required:
                        - type
                        type: object
                      fsGroup:
                        description: 'A special supplemental group that applies to all containers in a pod. Some volume types allow the Kubelet to change the ownership of that volume to be owned by the pod: 1. The owning GID will be the FSGroup 2. The setgid bit is set (new files created in the volume will be owned by FSGroup) 3. The permission bits are OR''d with rw-rw---- If unset, the Kubelet will not modify the ownership and permissions of any volume. Note that this field cannot be set when spec.os.name is windows.'
                        format: int64
                        type: integer
                      fsGroupChangePolicy:
                        description: 'fsGroupChangePolicy defines behavior of changing ownership and permission of the volume before being exposed inside Pod. This field will only apply to volume types which support fsGroup based ownership(and permissions). It will have no effect on ephemeral volume types such as: secret, configmaps and emptydir. Valid values are "OnRootMismatch" and "Always". If not specified, "Always" is used. Note that this field cannot be set when spec.os.name is windows.'
                        type: string
                      runAsGroup:
                        description: The GID to run the entrypoint of the container process. Uses runtime default if unset. May also be set in SecurityContext. If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence for that container. Note that this field cannot be set when spec.os.name is windows.
                        format: int64
                        type: integer
                      runAsNonRoot:
                        description: Indicates that the container must run as a non-root user. If true, the Kubelet will validate the image at runtime to ensure that it does not run as UID 0 (root) and fail to start the container if it does. If unset or false, no such validation will be performed. May also be set in SecurityContext. If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence.
                        type: boolean
                      runAsUser:
                        description: The UID to run the entrypoint of the container process. Defaults to user specified in image metadata if unspecified. May also be set in SecurityContext. If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence for that container. Note that this field cannot be set when spec.os.name is windows.
                        format: int64
                        type: integer
                      seLinuxChangePolicy:
                        description: 'seLinuxChangePolicy defines how the container''s SELinux label is applied to all volumes used by the Pod. It has no effect on nodes that do not support SELinux or to volumes does not support SELinux. Valid values are "MountOption" and "Recursive". "Recursive" means relabeling of all files on all Pod volumes by the container runtime. This may be slow for large volumes, but allows mixing privileged and unprivileged Pods sharing the same volume on the same node. "MountOption" mounts all eligible Pod volumes with `-o context` mount option. This requires all Pods that share the same volume to use the same SELinux label. It is not possible to share the same volume among privileged and unprivileged Pods. Eligible volumes are in-tree FibreChannel and iSCSI volumes, and all CSI volumes whose CSI driver announces SELinux support by setting spec.seLinuxMount: true in their CSIDriver instance. Other volumes are always re-labelled recursively. "MountOption" value is allowed only when SELinuxMount feature gate is enabled. If not specified and SELinuxMount feature gate is enabled, "MountOption" is used. If not specified and SELinuxMount feature gate is disabled, "MountOption" is used for ReadWriteOncePod volumes and "Recursive" for all other volumes. This field affects only Pods that have SELinux label set, either in PodSecurityContext or in SecurityContext of all containers. All Pods that use the same volume should use the same seLinuxChangePolicy, otherwise some pods can get stuck in ContainerCreating state. Note that this field cannot be set when spec.os.name is windows.'
                        type: string
                      seLinuxOptions:
                        description: The SELinux context to be applied to all containers. If unspecified, the container runtime will allocate a random SELinux context for each container. May also be set in SecurityContext. If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence for that container. Note that this field cannot be set when spec.os.name is windows.
                        properties:
                          level:
                            description: Level is SELinux level label that applies to the container.
                            type: string
                          role:
                            description: Role is a SELinux role label that applies to the container.
                            type: string
                          type:
                            description: Type is a SELinux type label that applies to the container.
                            type: string
                          user:
                            description: User is a SELinux user label that applies to the container.
                            type: string
                        type: object
                      seccompProfile:
                        description: The seccomp options to use by the containers in this pod. Note that this field cannot be set when spec.os.name is windows.
                        properties:
                          localhostProfile:
                            description: localhostProfile indicates a profile defined in a file on the node should be used. The profile must be preconfigured on the node to work. Must be a descending path, relative to the kubelet's configured seccomp profile location. Must be set if type is "Localhost". Must NOT be set for any other type.
                            type: string
                          type:
                            description: 'type indicates which kind of seccomp profile will be applied. Valid options are: Localhost - a profile defined in a file on the node should be used. RuntimeDefault - the container runtime default profile should be used. Unconfined - no profile should be applied.'
                            type: string
                        required:
                        - type
                        type: object
                      supplementalGroups:
                        description: A list of groups applied to the first process run in each container, in addition to the container's primary GID and fsGroup (if specified). If the SupplementalGroupsPolicy feature is enabled, the supplementalGroupsPolicy field determines whether these are in addition to or instead of any group memberships defined in the container image. If unspecified, no additional groups are added, though group memberships defined in the container image may still be used, depending on the supplementalGroupsPolicy field. Note that this field cannot be set when spec.os.name is windows.
                        items:
                          format: int64
                          type: integer
                        type: array
                      supplementalGroupsPolicy:
                        description: Defines how supplemental groups of the first container processes are calculated. Valid values are "Merge" and "Strict". If not specified, "Merge" is used. (Alpha) Using the field requires the SupplementalGroupsPolicy feature gate to be enabled and the container runtime must implement support for this feature. Note that this field cannot be set when spec.os.name is windows.
                        type: string
                      sysctls:
                        description: Sysctls hold a list of namespaced sysctls used for the pod. Pods with unsupported sysctls (by the container runtime) might fail to launch. Note that this field cannot be set when spec.os.name is windows.
                        items:
                          description: Sysctl defines a kernel parameter to be set
                          properties:
                            name:
                              description: Name of a property to set
                              type: string
                            value:
                              description: Value of a property to set
                              type: string
                          required:
                          - name
                          - value
                          type: object
                        type: array
                      windowsOptions:
                        description: The Windows specific settings applied to all containers. If unspecified, the options within a container's SecurityContext will be used. If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence. Note that this field cannot be set when spec.os.name is linux.
                        properties:
                          gmsaCredentialSpec:
                            description: GMSACredentialSpec is where the GMSA admission webhook (https://github.com/kubernetes-sigs/windows-gmsa) inlines the contents of the GMSA credential spec named by the GMSACredentialSpecName field.
                            type: string
                          gmsaCredentialSpecName:
                            description: GMSACredentialSpecName is the name of the GMSA credential spec to use.
                            type: string
                          hostProcess:
                            description: HostProcess determines if a container should be run as a 'Host Process' container. All of a Pod's containers must have the same effective HostProcess value (it is not allowed to have a mix of HostProcess containers and non-HostProcess containers). In addition, if HostProcess is true then HostNetwork must also be set to true.
                            type: boolean
                          runAsUserName:
                            description: The UserName in Windows to run the entrypoint of the container process. Defaults to the user specified in image metadata if unspecified. May also be set in PodSecurityContext. If set in both SecurityContext and PodSecurityContext, the value specified in SecurityContext takes precedence.
                            type: string
                        type: object
                    type: object
                  serviceAccountName:
                    description: A ServiceAccount of your own, as for a cloud's workload identity. The operator grants it the sidecar's rights.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  tolerations:
                    description: Taints of nodes that the pods tolerate.
                    items:
                      description: The pod this Toleration is attached to tolerates any taint that matches the triple <key,value,effect> using the matching operator <operator>.
                      properties:
                        effect:
                          description: Effect indicates the taint effect to match. Empty means match all taint effects. When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                          type: string
                        key:
                          description: Key is the taint key that the toleration applies to. Empty means match all taint keys. If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                          type: string
                        operator:
                          description: Operator represents a key's relationship to the value. Valid operators are Exists and Equal. Defaults to Equal. Exists is equivalent to wildcard for value, so that a pod can tolerate all taints of a particular category.
                          type: string
                        tolerationSeconds:
                          description: TolerationSeconds represents the period of time the toleration (which must be of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default, it is not set, which means tolerate the taint forever (do not evict). Zero and negative values will be treated as 0 (evict immediately) by the system.
                          format: int64
                          type: integer
                        value:
                          description: Value is the taint value the toleration matches to. If the operator is Exists, the value should be empty, otherwise just a regular string.
                          type: string
                      type: object
                    maxItems: 64
                    type: array
                  topologySpreadConstraints:
                    description: As in a pod. Unless set, the pods are spread over zones, as far as there are any.
                    items:
                      description: TopologySpreadConstraint specifies how to spread matching pods among the given topology.
                      properties:
                        labelSelector:
                          description: LabelSelector is used to find matching pods. Pods that match this label selector are counted to determine the number of pods in their corresponding topology domain.
                          properties:
                            matchExpressions:
                              description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                              items:
                                description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                properties:
                                  key:
                                    description: key is the label key that the selector applies to.
                                    type: string
                                  operator:
                                    description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                    type: string
                                  values:
                                    description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                              type: object
                          type: object
                        matchLabelKeys:
                          description: MatchLabelKeys is a set of pod label keys to select the pods over which spreading will be calculated. The keys are used to lookup values from the incoming pod labels, those key-value labels are ANDed with labelSelector to select the group of existing pods over which spreading will be calculated for the incoming pod. The same key is forbidden to exist in both MatchLabelKeys and LabelSelector. MatchLabelKeys cannot be set when LabelSelector isn't set. Keys that don't exist in the incoming pod labels will be ignored. A null or empty list means only match against labelSelector. This is a beta field and requires the MatchLabelKeysInPodTopologySpread feature gate to be enabled (enabled by default).
                          items:
                            type: string
                          type: array
                        maxSkew:
                          description: 'MaxSkew describes the degree to which pods may be unevenly distributed. When `whenUnsatisfiable=DoNotSchedule`, it is the maximum permitted difference between the number of matching pods in the target topology and the global minimum. The global minimum is the minimum number of matching pods in an eligible domain or zero if the number of eligible domains is less than MinDomains. For example, in a 3-zone cluster, MaxSkew is set to 1, and pods with the same labelSelector spread as 2/2/1: In this case, the global minimum is 1. | zone1 | zone2 | zone3 | | P P | P P | P | - if MaxSkew is 1, incoming pod can only be scheduled to zone3 to become 2/2/2; scheduling it onto zone1(zone2) would make the ActualSkew(3-1) on zone1(zone2) violate MaxSkew(1). - if MaxSkew is 2, incoming pod can be scheduled onto any zone. When `whenUnsatisfiable=ScheduleAnyway`, it is used to give higher precedence to topologies that satisfy it. It''s a required field. Default value is 1 and 0 is not allowed.'
                          format: int32
                          type: integer
                        minDomains:
                          description: 'MinDomains indicates a minimum number of eligible domains. When the number of eligible domains with matching topology keys is less than minDomains, Pod Topology Spread treats "global minimum" as 0, and then the calculation of Skew is performed. And when the number of eligible domains with matching topology keys equals or greater than minDomains, this value has no effect on scheduling. As a result, when the number of eligible domains is less than minDomains, scheduler won''t schedule more than maxSkew Pods to those domains. If value is nil, the constraint behaves as if MinDomains is equal to 1. Valid values are integers greater than 0. When value is not nil, WhenUnsatisfiable must be DoNotSchedule. For example, in a 3-zone cluster, MaxSkew is set to 2, MinDomains is set to 5 and pods with the same labelSelector spread as 2/2/2: | zone1 | zone2 | zone3 | | P P | P P | P P | The number of domains is less than 5(MinDomains), so "global minimum" is treated as 0. In this situation, new pod with the same labelSelector cannot be scheduled, because computed skew will be 3(3 - 0) if new Pod is scheduled to any of the three zones, it will violate MaxSkew.'
                          format: int32
                          type: integer
                        nodeAffinityPolicy:
                          description: 'NodeAffinityPolicy indicates how we will treat Pod''s nodeAffinity/nodeSelector when calculating pod topology spread skew. Options are: - Honor: only nodes matching nodeAffinity/nodeSelector are included in the calculations. - Ignore: nodeAffinity/nodeSelector are ignored. All nodes are included in the calculations. If this value is nil, the behavior is equivalent to the Honor policy.'
                          type: string
                        nodeTaintsPolicy:
                          description: 'NodeTaintsPolicy indicates how we will treat node taints when calculating pod topology spread skew. Options are: - Honor: nodes without taints, along with tainted nodes for which the incoming pod has a toleration, are included. - Ignore: node taints are ignored. All nodes are included. If this value is nil, the behavior is equivalent to the Ignore policy.'
                          type: string
                        topologyKey:
                          description: TopologyKey is the key of node labels. Nodes that have a label with this key and identical values are considered to be in the same topology. We consider each <key, value> as a "bucket", and try to put balanced number of pods into each bucket. We define a domain as a particular instance of a topology. Also, we define an eligible domain as a domain whose nodes meet the requirements of nodeAffinityPolicy and nodeTaintsPolicy. e.g. If TopologyKey is "kubernetes.io/hostname", each Node is a domain of that topology. And, if TopologyKey is "topology.kubernetes.io/zone", each zone is a domain of that topology. It's a required field.
                          type: string
                        whenUnsatisfiable:
                          description: 'WhenUnsatisfiable indicates how to deal with a pod if it doesn''t satisfy the spread constraint. - DoNotSchedule (default) tells the scheduler not to schedule it. - ScheduleAnyway tells the scheduler to schedule the pod in any location, but giving higher precedence to topologies that would help reduce the skew. A constraint is considered "Unsatisfiable" for an incoming pod if and only if every possible node assignment for that pod would violate "MaxSkew" on some topology. For example, in a 3-zone cluster, MaxSkew is set to 1, and pods with the same labelSelector spread as 3/1/1: | zone1 | zone2 | zone3 | | P P P | P | P | If WhenUnsatisfiable is set to DoNotSchedule, incoming pod can only be scheduled to zone2(zone3) to become 3/2/1(3/1/2) as ActualSkew(2-1) on zone2(zone3) satisfies MaxSkew(1). In other words, the cluster can still be imbalanced, but scheduler won''t make it *more* imbalanced. It''s a required field.'
                          type: string
                      required:
                      - maxSkew
                      - topologyKey
                      - whenUnsatisfiable
                      type: object
                    maxItems: 16
                    type: array
                  volumeMounts:
                    description: Where every container mounts those volumes. The pod's own directories are refused.
                    items:
                      description: VolumeMount describes a mounting of a Volume within a container.
                      properties:
                        mountPath:
                          description: Path within the container at which the volume should be mounted. Must not contain ':'.
                          type: string
                        mountPropagation:
                          description: mountPropagation determines how mounts are propagated from the host to container and the other way around. When not set, MountPropagationNone is used. This field is beta in 1.10. When RecursiveReadOnly is set to IfPossible or to Enabled, MountPropagation must be None or unspecified (which defaults to None).
                          type: string
                        name:
                          description: This must match the Name of a Volume.
                          type: string
                        readOnly:
                          description: Mounted read-only if true, read-write otherwise (false or unspecified). Defaults to false.
                          type: boolean
                        recursiveReadOnly:
                          description: RecursiveReadOnly specifies whether read-only mounts should be handled recursively. If ReadOnly is false, this field has no meaning and must be unspecified. If ReadOnly is true, and this field is set to Disabled, the mount is not made recursively read-only. If this field is set to IfPossible, the mount is made recursively read-only, if it is supported by the container runtime. If this field is set to Enabled, the mount is made recursively read-only if it is supported by the container runtime, otherwise the pod will not be started and an error will be generated to indicate the reason. If this field is set to IfPossible or Enabled, MountPropagation must be set to None (or be unspecified, which defaults to None). If this field is not specified, it is treated as an equivalent of Disabled.
                          type: string
                        subPath:
                          description: Path within the volume from which the container's volume should be mounted. Defaults to "" (volume's root).
                          type: string
                        subPathExpr:
                          description: Expanded path within the volume from which the container's volume should be mounted. Behaves similarly to SubPath but environment variable references $(VAR_NAME) are expanded using the container's environment. Defaults to "" (volume's root). SubPathExpr and SubPath are mutually exclusive.
                          type: string
                      required:
                      - mountPath
                      - name
                      type: object
                    maxItems: 16
                    type: array
                  volumes:
                    description: Further volumes, each with one source, as in a pod.
                    items:
                      description: A pod's volume, less the sources that reach into the node or that only one driver knows.
                      properties:
                        configMap:
                          description: The keys of a ConfigMap.
                          properties:
                            defaultMode:
                              description: 'defaultMode is optional: mode bits used to set permissions on created files by default. Must be an octal value between 0000 and 0777 or a decimal value between 0 and 511. YAML accepts both octal and decimal values, JSON requires decimal values for mode bits. Defaults to 0644. Directories within the path are not affected by this setting. This might be in conflict with other options that affect the file mode, like fsGroup, and the result can be other mode bits set.'
                              format: int32
                              type: integer
                            items:
                              description: items if unspecified, each key-value pair in the Data field of the referenced ConfigMap will be projected into the volume as a file whose name is the key and content is the value. If specified, the listed keys will be projected into the specified paths, and unlisted keys will not be present. If a key is specified which is not present in the ConfigMap, the volume setup will error unless it is marked optional. Paths must be relative and may not contain the '..' path or start with '..'.
                              items:
                                description: Maps a string key to a path within a volume.
                                properties:
                                  key:
                                    description: key is the key to project.
                                    type: string
                                  mode:
                                    description: 'mode is Optional: mode bits used to set permissions on this file. Must be an octal value between 0000 and 0777 or a decimal value between 0 and 511. YAML accepts both octal and decimal values, JSON requires decimal values for mode bits. If not specified, the volume defaultMode will be used. This might be in conflict with other options that affect the file mode, like fsGroup, and the result can be other mode bits set.'
                                    format: int32
                                    type: integer
                                  path:
                                    description: path is the relative path of the file to map the key to. May not be an absolute path. May not contain the path element '..'. May not start with the string '..'.
                                    type: string
                                required:
                                - key
                                - path
                                type: object
                              type: array
                            name:
                              description: 'Name of the referent. This field is effectively required, but due to backwards compatibility is allowed to be empty. Instances of this type with an empty value here are almost certainly wrong. More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names'
                              type: string
                            optional:
                              description: optional specify whether the ConfigMap or its keys must be defined
                              type: boolean
                          required:
                          - name
                          type: object
                        csi:
                          description: A CSI driver's ephemeral volume.
                          properties:
                            driver:
                              description: driver is the name of the CSI driver that handles this volume. Consult with your admin for the correct name as registered in the cluster.
                              type: string
                            fsType:
                              description: fsType to mount. Ex. "ext4", "xfs", "ntfs". If not provided, the empty value is passed to the associated CSI driver which will determine the default filesystem to apply.
                              type: string
                            nodePublishSecretRef:
                              description: nodePublishSecretRef is a reference to the secret object containing sensitive information to pass to the CSI driver to complete the CSI NodePublishVolume and NodeUnpublishVolume calls. This field is optional, and may be empty if no secret is required. If the secret object contains more than one secret, all secret references are passed.
                              properties:
                                name:
                                  description: 'Name of the referent. This field is effectively required, but due to backwards compatibility is allowed to be empty. Instances of this type with an empty value here are almost certainly wrong. More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names'
                                  type: string
                              required:
                              - name
                              type: object
                            readOnly:
                              description: readOnly specifies a read-only configuration for the volume. Defaults to false (read/write).
                              type: boolean
                            volumeAttributes:
                              additionalProperties:
                                type: string
                              description: volumeAttributes stores driver-specific properties that are passed to the CSI driver. Consult your driver's documentation for supported values.
                              type: object
                          required:
                          - driver
                          type: object
                        emptyDir:
                          description: A directory that lasts as long as the pod.
                          properties:
                            medium:
                              description: 'medium represents what type of storage medium should back this directory. The default is "" which means to use the node''s default medium. Must be an empty string (default) or Memory. More info: https://kubernetes.io/docs/concepts/storage/volumes#emptydir'
                              type: string
                            sizeLimit:
                              description: 'sizeLimit is the total amount of local storage required for this EmptyDir volume. The size limit is also applicable for memory medium. The maximum usage on memory medium EmptyDir would be the minimum value between the SizeLimit specified here and the sum of memory limits of all containers in a pod. The default is nil which means that the limit is undefined. More info: https://kubernetes.io/docs/concepts/storage/volumes#emptydir'
                              x-kubernetes-int-or-string: true
                          type: object
                        name:
                          description: Its name in volumeMounts. data, run, inputs, api, scratch and names that begin with backups are taken.
                          maxLength: 63
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                          type: string
                          x-kubernetes-validations:
                          - message: must not be data, run, inputs, api or scratch, nor begin with backups
                            rule: '!self.matches(''^((data|run|inputs|api|scratch)$|backups)'')'
                        persistentVolumeClaim:
                          description: A claim, which every pod of the cache mounts.
                          properties:
                            claimName:
                              description: 'claimName is the name of a PersistentVolumeClaim in the same namespace as the pod using this volume. More info: https://kubernetes.io/docs/concepts/storage/persistent-volumes#persistentvolumeclaims'
                              type: string
                            readOnly:
                              description: readOnly Will force the ReadOnly setting in VolumeMounts. Default false.
                              type: boolean
                          required:
                          - claimName
                          type: object
                        projected:
                          description: Several sources in one directory, such as a token for a cloud.
                          properties:
                            defaultMode:
                              description: defaultMode are the mode bits used to set permissions on created files by default. Must be an octal value between 0000 and 0777 or a decimal value between 0 and 511. YAML accepts both octal and decimal values, JSON requires decimal values for mode bits. Directories within the path are not affected by this setting. This might be in conflict with other options that affect the file mode, like fsGroup, and the result can be other mode bits set.
                              format: int32
                              type: integer
                            sources:
                              description: sources is the list of volume projections. Each entry in this list handles one source.
                              items:
                                description: Projection that may be projected along with other supported volume types. Exactly one of these fields must be set.
                                properties:
                                  clusterTrustBundle:
                                    description: ClusterTrustBundle allows a pod to access the `.spec.trustBundle` field of ClusterTrustBundle objects in an auto-updating file. Alpha, gated by the ClusterTrustBundleProjection feature gate. ClusterTrustBundle objects can either be selected by name, or by the combination of signer name and a label selector. Kubelet performs aggressive normalization of the PEM contents written into the pod filesystem. Esoteric PEM features such as inter-block comments and block headers are stripped. Certificates are deduplicated. The ordering of certificates within the file is arbitrary, and Kubelet may change the order over time.
                                    properties:
                                      labelSelector:
                                        description: Select all ClusterTrustBundles that match this label selector. Only has effect if signerName is set. Mutually-exclusive with name. If unset, interpreted as "match nothing". If set but empty, interpreted as "match everything".
                                        properties:
                                          matchExpressions:
                                            description: matchExpressions is a list of label selector requirements. The requirements are ANDed.
                                            items:
                                              description: A label selector requirement is a selector that contains values, a key, and an operator that relates the key and values.
                                              properties:
                                                key:
                                                  description: key is the label key that the selector applies to.
                                                  type: string
                                                operator:
                                                  description: operator represents a key's relationship to a set of values. Valid operators are In, NotIn, Exists and DoesNotExist.
                                                  type: string
                                                values:
                                                  description: values is an array of string values. If the operator is In or NotIn, the values array must be non-empty. If the operator is Exists or DoesNotExist, the values array must be empty. This array is replaced during a strategic merge patch.
                                                  items:
                                                    type: string
                                                  type: array
                                              required:
                                              - key
                                              - operator
                                              type: object
                                            type: array
                                          matchLabels:
                                            additionalProperties:
                                              type: string
                                            description: matchLabels is a map of {key,value} pairs. A single {key,value} in the matchLabels map is equivalent to an element of matchExpressions, whose key field is "key", the operator is "In", and the values array contains only "value". The requirements are ANDed.
                                            type: object
                                        type: object
                                      name:
                                        description: Select a single ClusterTrustBundle by object name. Mutually-exclusive with signerName and labelSelector.
                                        type: string
                                      optional:
                                        description: If true, don't block pod startup if the referenced ClusterTrustBundle(s) aren't available. If using name, then the named ClusterTrustBundle is allowed not to exist. If using signerName, then the combination of signerName and labelSelector is allowed to match zero ClusterTrustBundles.
                                        type: boolean
                                      path:
                                        description: Relative path from the volume root to write the bundle.
                                        type: string
                                      signerName:
                                        description: Select all ClusterTrustBundles that match this signer name. Mutually-exclusive with name. The contents of all selected ClusterTrustBundles will be unified and deduplicated.
                                        type: string
                                    required:
                                    - path
                                    type: object
                                  configMap:
                                    description: configMap information about the configMap data to project
                                    properties:
                                      items:
                                        description: items if unspecified, each key-value pair in the Data field of the referenced ConfigMap will be projected into the volume as a file whose name is the key and content is the value. If specified, the listed keys will be projected into the specified paths, and unlisted keys will not be present. If a key is specified which is not present in the ConfigMap, the volume setup will error unless it is marked optional. Paths must be relative and may not contain the '..' path or start with '..'.
                                        items:
                                          description: Maps a string key to a path within a volume.
                                          properties:
                                            key:
                                              description: key is the key to project.
                                              type: string
                                            mode:
                                              description: 'mode is Optional: mode bits used to set permissions on this file. Must be an octal value between 0000 and 0777 or a decimal value between 0 and 511. YAML accepts both octal and decimal values, JSON requires decimal values for mode bits. If not specified, the volume defaultMode will be used. This might be in conflict with other options that affect the file mode, like fsGroup, and the result can be other mode bits set.'
                                              format: int32
                                              type: integer
                                            path:
                                              description: path is the relative path of the file to map the key to. May not be an absolute path. May not contain the path element '..'. May not start with the string '..'.
                                              type: string
                                          required:
                                          - key
                                          - path
                                          type: object
                                        type: array
                                      name:
                                        description: 'Name of the referent. This field is effectively required, but due to backwards compatibility is allowed to be empty. Instances of this type with an empty value here are almost certainly wrong. More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names'
                                        type: string
                                      optional:
                                        description: optional specify whether the ConfigMap or its keys must be defined
                                        type: boolean
                                    required:
                                    - name
                                    type: object
                                  downwardAPI:
                                    description: downwardAPI information about the downwardAPI data to project
                                    properties:
                                      items:
                                        description: Items is a list of DownwardAPIVolume file
                                        items:
                                          description: DownwardAPIVolumeFile represents information to create the file containing the pod field
                                          properties:
                                            fieldRef:
                                              description: 'Required: Selects a field of the pod: only annotations, labels, name, namespace and uid are supported.'
                                              properties:
                                                apiVersion:
                                                  description: Version of the schema the FieldPath is written in terms of, defaults to "v1".
                                                  type: string
                                                fieldPath:
                                                  description: Path of the field to select in the specified API version.
                                                  type: string
                                              required:
                                              - fieldPath
                                              type: object
                                            mode:
                                              description: 'Optional: mode bits used to set permissions on this file, must be an octal value between 0000 and 0777 or a decimal value between 0 and 511. YAML accepts both octal and decimal values, JSON requires decimal values for mode bits. If not specified, the volume defaultMode will be used. This might be in conflict with other options that affect the file mode, like fsGroup, and the result can be other mode bits set.'
                                              format: int32
                                              type: integer
                                            path:
                                              description: 'Required: Path is the relative path name of the file to be created. Must not be absolute or contain the ''..'' path. Must be utf-8 encoded. The first item of the relative path must not start with ''..'''
                                              type: string
                                            resourceFieldRef:
                                              description: 'Selects a resource of the container: only resources limits and requests (limits.cpu, limits.memory, requests.cpu and requests.memory) are currently supported.'
                                              properties:
                                                containerName:
                                                  description: 'Container name: required for volumes, optional for env vars'
                                                  type: string
                                                divisor:
                                                  description: Specifies the output format of the exposed resources, defaults to "1"
                                                  x-kubernetes-int-or-string: true
                                                resource:
                                                  description: 'Required: resource to select'
                                                  type: string
                                              required:
                                              - resource
                                              type: object
                                          required:
                                          - path
                                          type: object
                                        type: array
                                    type: object
                                  secret:
                                    description: secret information about the secret data to project
                                    properties:
                                      items:
                                        description: items if unspecified, each key-value pair in the Data field of the referenced Secret will be projected into the volume as a file whose name is the key and content is the value. If specified, the listed keys will be projected into the specified paths, and unlisted keys will not be present. If a key is specified which is not present in the Secret, the volume setup will error unless it is marked optional. Paths must be relative and may not contain the '..' path or start with '..'.
                                        items:
                                          description: Maps a string key to a path within a volume.
                                          properties:
                                            key:
                                              description: key is the key to project.
                                              type: string
                                            mode:
                                              description: 'mode is Optional: mode bits used to set permissions on this file. Must be an octal value between 0000 and 0777 or a decimal value between 0 and 511. YAML accepts both octal and decimal values, JSON requires decimal values for mode bits. If not specified, the volume defaultMode will be used. This might be in conflict with other options that affect the file mode, like fsGroup, and the result can be other mode bits set.'
                                              format: int32
                                              type: integer
                                            path:
                                              description: path is the relative path of the file to map the key to. May not be an absolute path. May not contain the path element '..'. May not start with the string '..'.
                                              type: string
                                          required:
                                          - key
                                          - path
                                          type: object
                                        type: array
                                      name:
                                        description: 'Name of the referent. This field is effectively required, but due to backwards compatibility is allowed to be empty. Instances of this type with an empty value here are almost certainly wrong. More info: https://kubernetes.io/docs/concepts/overview/working-with-objects/names/#names'
                                        type: string
                                      optional:
                                        description: optional field specify whether the Secret or its key must be defined
                                        type: boolean
                                    required:
                                    - name
                                    type: object
                                  serviceAccountToken:
                                    description: serviceAccountToken is information about the serviceAccountToken data to project
                                    properties:
                                      audience:
                                        description: audience is the intended audience of the token. A recipient of a token must identify itself with an identifier specified in the audience of the token, and otherwise should reject the token. The audience defaults to the identifier of the apiserver.
                                        type: string
                                      expirationSeconds:
                                        description: expirationSeconds is the requested duration of validity of the service account token. As the token approaches expiration, the kubelet volume plugin will proactively rotate the service account token. The kubelet will start trying to rotate the token if the token is older than 80 percent of its time to live or if the token is older than 24 hours.Defaults to 1 hour and must be at least 10 minutes.
                                        format: int64
                                        type: integer
                                      path:
                                        description: path is the path relative to the mount point of the file to project the token into.
                                        type: string
                                    required:
                                    - path
                                    type: object
                                type: object
                              type: array
                          type: object
                        secret:
                          description: The keys of a Secret.
                          properties:
                            defaultMode:
                              description: 'defaultMode is Optional: mode bits used to set permissions on created files by default. Must be an octal value between 0000 and 0777 or a decimal value between 0 and 511. YAML accepts both octal and decimal values, JSON requires decimal values for mode bits. Defaults to 0644. Directories within the path are not affected by this setting. This might be in conflict with other options that affect the file mode, like fsGroup, and the result can be other mode bits set.'
                              format: int32
                              type: integer
                            items:
                              description: items If unspecified, each key-value pair in the Data field of the referenced Secret will be projected into the volume as a file whose name is the key and content is the value. If specified, the listed keys will be projected into the specified paths, and unlisted keys will not be present. If a key is specified which is not present in the Secret, the volume setup will error unless it is marked optional. Paths must be relative and may not contain the '..' path or start with '..'.
                              items:
                                description: Maps a string key to a path within a volume.
                                properties:
                                  key:
                                    description: key is the key to project.
                                    type: string
                                  mode:
                                    description: 'mode is Optional: mode bits used to set permissions on this file. Must be an octal value between 0000 and 0777 or a decimal value between 0 and 511. YAML accepts both octal and decimal values, JSON requires decimal values for mode bits. If not specified, the volume defaultMode will be used. This might be in conflict with other options that affect the file mode, like fsGroup, and the result can be other mode bits set.'
                                    format: int32
                                    type: integer
                                  path:
                                    description: path is the relative path of the file to map the key to. May not be an absolute path. May not contain the path element '..'. May not start with the string '..'.
                                    type: string
                                required:
                                - key
                                - path
                                type: object
                              type: array
                            optional:
                              description: optional field specify whether the Secret or its keys must be defined
                              type: boolean
                            secretName:
                              description: 'secretName is the name of the secret in the pod''s namespace to use. More info: https://kubernetes.io/docs/concepts/storage/volumes#secret'
                              type: string
                          type: object
                      required:
                      - name
                      type: object
                      x-kubernetes-validations:
                      - message: must have exactly one of configMap, secret, projected, emptyDir, persistentVolumeClaim and csi
                        rule: '(has(self.configMap) ? 1 : 0) + (has(self.secret) ? 1 : 0) + (has(self.projected) ? 1 : 0) + (has(self.emptyDir) ? 1 : 0) + (has(self.persistentVolumeClaim) ? 1 : 0) + (has(self.csi) ? 1 : 0) == 1'
                    maxItems: 16
                    type: array
                    x-kubernetes-list-map-keys:
                    - name
                    x-kubernetes-list-type: map
                type: object
              replication:
                description: When a write is acknowledged.
                properties:
                  acknowledge:
                    description: 'quorum: once a majority of the instances has logged it, so losing any minority loses none; it needs 3 instances or more. primary: once the primary has, so a failover may lose the last writes. Unless set, no failover loses a write: it is quorum, and 2 instances wait for both until one is dropped as lost. Without the log it is primary.'
                    enum:
                    - primary
                    - quorum
                    type: string
                type: object
              resources:
                description: CPU and memory of the server's container. A change restarts the pods, one at a time.
                properties:
                  limits:
                    description: The most that the container may use.
                    properties:
                      cpu:
                        description: Cores, as in 2 or 500m.
                        maxLength: 32
                        minimum: 0.0
                        pattern: ^[0-9]+(\.[0-9]+|m)?$
                        x-kubernetes-int-or-string: true
                      memory:
                        description: Bytes, as in 2Gi.
                        maxLength: 32
                        minimum: 0.0
                        pattern: ^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|k|M|G|T)?$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be at least 16Mi
                          rule: '!quantity(string(self)).isLessThan(quantity(''16Mi''))'
                    type: object
                  requests:
                    description: What the scheduler reserves for the container.
                    properties:
                      cpu:
                        description: Cores, as in 2 or 500m.
                        maxLength: 32
                        minimum: 0.0
                        pattern: ^[0-9]+(\.[0-9]+|m)?$
                        x-kubernetes-int-or-string: true
                      memory:
                        description: Bytes, as in 2Gi.
                        maxLength: 32
                        minimum: 0.0
                        pattern: ^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|k|M|G|T)?$
                        x-kubernetes-int-or-string: true
                    type: object
                type: object
                x-kubernetes-validations:
                - fieldPath: .requests.cpu
                  message: must not exceed the limit
                  rule: '!has(self.requests) || !has(self.requests.cpu) || !has(self.limits) || !has(self.limits.cpu) || !quantity(string(self.requests.cpu)).isGreaterThan(quantity(string(self.limits.cpu)))'
                - fieldPath: .requests.memory
                  message: must not exceed the limit
                  rule: '!has(self.requests) || !has(self.requests.memory) || !has(self.limits) || !has(self.limits.memory) || !quantity(string(self.requests.memory)).isGreaterThan(quantity(string(self.limits.memory)))'
              service:
                description: The Services NAME and NAME-ro.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: Annotations, such as a load balancer's.
                    maxProperties: 64
                    type: object
                    x-kubernetes-validations:
                    - message: must not hold keys of perdure.dev/, nor app.kubernetes.io/name, instance, component or managed-by
                      rule: self.all(k, !k.startsWith('perdure.dev/') && !(k in ["app.kubernetes.io/name", "app.kubernetes.io/instance", "app.kubernetes.io/component", "app.kubernetes.io/managed-by"]))
                  labels:
                    additionalProperties:
                      type: string
                    description: Further labels.
                    maxProperties: 64
                    type: object
                    x-kubernetes-validations:
                    - message: must not hold keys of perdure.dev/, nor app.kubernetes.io/name, instance, component or managed-by
                      rule: self.all(k, !k.startsWith('perdure.dev/') && !(k in ["app.kubernetes.io/name", "app.kubernetes.io/instance", "app.kubernetes.io/component", "app.kubernetes.io/managed-by"]))
                  loadBalancerSourceRanges:
                    description: The only networks that a LoadBalancer admits, as in 203.0.113.0/24.
                    items:
                      maxLength: 64
                      type: string
                    maxItems: 64
                    type: array
                    x-kubernetes-validations:
                    - message: must hold networks, as in 203.0.113.0/24 or 2001:db8::/32
                      rule: self.all(r, isCIDR(r) && cidr(r) == cidr(r).masked())
                  port:
                    description: The port that clients connect to; 6379 unless set. The Secret NAME-auth follows it.
                    format: int32
                    maximum: 65535.0
                    minimum: 1.0
                    type: integer
                  type:
                    default: ClusterIP
                    description: ClusterIP (the default), NodePort or LoadBalancer.
                    enum:
                    - ClusterIP
                    - NodePort
                    - LoadBalancer
                    type: string
                type: object
                x-kubernetes-validations:
                - fieldPath: .loadBalancerSourceRanges
                  message: needs the type LoadBalancer
                  rule: '!has(self.loadBalancerSourceRanges) || size(self.loadBalancerSourceRanges) == 0 || self.type == ''LoadBalancer'''
              sidecar:
                description: The container that takes the backups and holds the elections. A change restarts the pods, one at a time.
                properties:
                  resources:
                    description: 'Its CPU and memory. One that is named under neither requests nor limits has its default: 32Mi of memory with a limit of 256Mi, and 10m of CPU with a limit of 500m if the server has a CPU limit.'
                    properties:
                      limits:
                        description: The most that the container may use.
                        properties:
                          cpu:
                            description: Cores, as in 2 or 500m.
                            maxLength: 32
                            minimum: 0.0
                            pattern: ^[0-9]+(\.[0-9]+|m)?$
                            x-kubernetes-int-or-string: true
                          memory:
                            description: Bytes, as in 2Gi.
                            maxLength: 32
                            minimum: 0.0
                            pattern: ^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|k|M|G|T)?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: must be at least 64Mi
                              rule: '!quantity(string(self)).isLessThan(quantity(''64Mi''))'
                        type: object
                      requests:
                        description: What the scheduler reserves for the container.
                        properties:
                          cpu:
                            description: Cores, as in 2 or 500m.
                            maxLength: 32
                            minimum: 0.0
                            pattern: ^[0-9]+(\.[0-9]+|m)?$
                            x-kubernetes-int-or-string: true
                          memory:
                            description: Bytes, as in 2Gi.
                            maxLength: 32
                            minimum: 0.0
                            pattern: ^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|k|M|G|T)?$
                            x-kubernetes-int-or-string: true
                        type: object
                    type: object
                    x-kubernetes-validations:
                    - fieldPath: .requests.cpu
                      message: must not exceed the limit
                      rule: '!has(self.requests) || !has(self.requests.cpu) || !has(self.limits) || !has(self.limits.cpu) || !quantity(string(self.requests.cpu)).isGreaterThan(quantity(string(self.limits.cpu)))'
                    - fieldPath: .requests.memory
                      message: must not exceed the limit
                      rule: '!has(self.requests) || !has(self.requests.memory) || !has(self.limits) || !has(self.limits.memory) || !quantity(string(self.requests.memory)).isGreaterThan(quantity(string(self.limits.memory)))'
                type: object
              storage:
                default: {}
                description: The volume that holds the data. It is kept when the cache is deleted.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: Annotations of the claims, such as a backup tool's or a storage driver's. Applied without a restart.
                    maxProperties: 64
                    type: object
                    x-kubernetes-validations:
                    - message: must not hold keys of perdure.dev/, nor app.kubernetes.io/name, instance, component or managed-by
                      rule: self.all(k, !k.startsWith('perdure.dev/') && !(k in ["app.kubernetes.io/name", "app.kubernetes.io/instance", "app.kubernetes.io/component", "app.kubernetes.io/managed-by"]))
                  labels:
                    additionalProperties:
                      type: string
                    description: Further labels of the claims. Applied without a restart.
                    maxProperties: 64
                    type: object
                    x-kubernetes-validations:
                    - message: must not hold keys of perdure.dev/, nor app.kubernetes.io/name, instance, component or managed-by
                      rule: self.all(k, !k.startsWith('perdure.dev/') && !(k in ["app.kubernetes.io/name", "app.kubernetes.io/instance", "app.kubernetes.io/component", "app.kubernetes.io/managed-by"]))
                  size:
                    description: 'The size of the volume, as in 10Gi. Allow four times the size of the data: a snapshot, the log, and a second copy of each while it is rewritten. Raising it grows the claims, if their class allows; it cannot be lowered. Unless set, it is three times the memory limit, and at least 1Gi.'
                    maxLength: 32
                    minimum: 0.0
                    pattern: ^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|k|M|G|T)?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be at least 1Mi
                      rule: '!quantity(string(self)).isLessThan(quantity(''1Mi''))'
                    - message: cannot be lowered, because a volume cannot shrink
                      rule: '!quantity(string(self)).isLessThan(quantity(string(oldSelf)))'
                  storageClassName:
                    description: The volume's StorageClass; the cluster's default unless set. It cannot be changed.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                type: object
                x-kubernetes-validations:
                - fieldPath: .storageClassName
                  message: cannot be changed
                  rule: has(self.storageClassName) == has(oldSelf.storageClassName) && (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)
              tls:
                description: Serve TLS, and nothing else, to clients and between the pods.
                properties:
                  secret:
                    description: A Secret of type kubernetes.io/tls in the cache's namespace, valid for NAME.NAMESPACE.svc. With several instances it needs `ca.crt` too, unless the certificate is self-signed. A renewal needs no restart.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - secret
                type: object
            type: object
            x-kubernetes-validations:
            - fieldPath: .maxmemory
              message: must be less than resources.limits.memory
              rule: '!has(self.maxmemory) || !has(self.resources) || !has(self.resources.limits) || !has(self.resources.limits.memory) || quantity(string(self.maxmemory)).isLessThan(quantity(string(self.resources.limits.memory)))'
            - fieldPath: .backup.targets
              message: 'continuous needs the log: persistence.aof.enabled must be true'
              rule: self.persistence.aof.enabled || !has(self.backup) || !has(self.backup.targets) || !self.backup.targets.exists(t, has(t.continuous))
            - fieldPath: .bootstrap.restore.target
              message: must name one of backup.targets
              rule: '!has(self.bootstrap) || !has(self.bootstrap.restore) || has(self.backup) && has(self.backup.targets) && self.backup.targets.exists(t, t.name == self.bootstrap.restore.target)'
            - fieldPath: .bootstrap
              message: import can only be given when the cache is created, because it replaces the content
              rule: '!(has(self.bootstrap) && has(self.bootstrap.__import__) && !self.bootstrap.__import__.cutOver) || has(oldSelf.bootstrap) && has(oldSelf.bootstrap.__import__) && !oldSelf.bootstrap.__import__.cutOver'
            - fieldPath: .replication.acknowledge
              message: quorum needs 3 instances or more; with fewer, leave it out
              rule: '!has(self.replication) || !has(self.replication.acknowledge) || self.replication.acknowledge != ''quorum'' || self.instances >= 3'
            - fieldPath: .replication.acknowledge
              message: 'needs the log: persistence.aof.enabled must be true'
              rule: '!has(self.replication) || !has(self.replication.acknowledge) || self.replication.acknowledge != ''quorum'' || self.persistence.aof.enabled'
          status:
            default:
              observedGeneration: -1
            description: What the operator last saw.
            properties:
              conditions:
                description: 'Ready: the server answers, with the current spec in force. Durable: writes reach the volume. BackupsCurrent: every target has the backup that its schedule calls for. Replicated: every replica keeps up. Spread: the cache outlives any one node. Bootstrapped: the restore that the spec names was applied. WithinMemory: no container was killed for its memory in the last hour. VolumesReady: every volume has room and its size. Reconciling and Stalled: why Ready is not true.'
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed. If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              hasHeldData:
                description: Whether the cache has ever served. If so, it never starts empty unless acceptLoss says so.
                type: boolean
              import:
                description: How far bootstrap.import has come.
                properties:
                  error:
                    description: Why the source cannot be followed.
                    type: string
                  lagBytes:
                    description: How far the cache is behind its source, while following.
                    format: int64
                    type: integer
                  phase:
                    description: Connecting, Syncing, Following or Done.
                    type: string
                required:
                - phase
                type: object
              instances:
                description: The state of each pod.
                items:
                  description: The state of one pod.
                  properties:
                    lagBytes:
                      description: How far a replica is behind while it does not keep up, rounded down to a power of two.
                      format: int64
                      type: integer
                    name:
                      description: The pod's name.
                      type: string
                    node:
                      description: The node that it runs on.
                      type: string
                    ready:
                      description: Whether the pod is ready.
                      type: boolean
                    rewriteWaiting:
                      description: Why a rewrite of its log is due and has not started.
                      type: string
                    role:
                      description: primary, replica, syncing, fenced, importing or unknown.
                      type: string
                    setAside:
                      description: Writes that this pod had and a new primary lacked, and the file in which it keeps them.
                      type: string
                  required:
                  - name
                  - ready
                  - role
                  type: object
                type: array
              lastBackupTime:
                description: The time of the data in the newest backup on any target.
                format: date-time
                type: string
              lastPromotion:
                description: The last change of the primary.
                properties:
                  cause:
                    description: Switchover, Failover or Forced.
                    type: string
                  from:
                    description: The pod that was primary.
                    type: string
                  lossless:
                    description: False if the new primary may lack writes that the old one had acknowledged.
                    type: boolean
                  lostBytes:
                    description: How much of the old primary's log the new one is known to lack.
                    format: int64
                    type: integer
                  time:
                    description: When it happened.
                    format: date-time
                    type: string
                  to:
                    description: The pod that became primary.
                    type: string
                required:
                - cause
                - lossless
                - to
                type: object
              lastRestore:
                description: What was last done about an empty volume.
                properties:
                  asOf:
                    description: The moment whose content was restored.
                    format: date-time
                    type: string
                  backup:
                    description: The backup that the restore began with.
                    type: string
                  cause:
                    description: Bootstrap, or VolumeLost if the cache had held data.
                    type: string
                  message:
                    description: All of it in words.
                    type: string
                  target:
                    description: The target that was restored from. Absent if the cache started empty.
                    type: string
                  time:
                    description: When it ended.
                    format: date-time
                    type: string
                required:
                - cause
                - message
                - time
                type: object
              observedGeneration:
                description: The metadata.generation that this status describes.
                format: int64
                type: integer
              persistence:
                description: The persistence mode, as in "RDB+AOF (always)".
                type: string
              primary:
                description: The pod that takes writes.
                type: string
              readyInstances:
                description: How many pods are ready.
                format: int32
                type: integer
              rolledOutGeneration:
                description: The newest generation that has been in force on every instance at once.
                format: int64
                type: integer
              targets:
                description: The state of each backup target.
                items:
                  description: The state of one backup target.
                  properties:
                    archiveBehindSince:
                      description: 'While the target does not keep up: since when it may lack writes.'
                      format: date-time
                      type: string
                    archiveLagSeconds:
                      description: 'With continuous: 0 while the target keeps up, else the age of what it lacks, rounded down to a power of two.'
                      format: int64
                      type: integer
                    error:
                      description: Why the last attempt failed, if it did.
                      type: string
                    lastBackup:
                      description: The name of its newest backup.
                      type: string
                    lastBackupTime:
                      description: The time of the data in its newest backup.
                      format: date-time
                      type: string
                    lastDrill:
                      description: The result of the last drill.
                      properties:
                        job:
                          default: ''
                          description: The Job that ran it, which is kept until the next has ended.
                          type: string
                        message:
                          description: What was compared, or what is wrong.
                          type: string
                        passed:
                          description: Whether the backups could be restored, and agreed with each other.
                          type: boolean
                        time:
                          description: When it ended.
                          format: date-time
                          type: string
                      required:
                      - message
                      - passed
                      - time
                      type: object
                    name:
                      description: The target's name.
                      type: string
                    nextBackupTime:
                      description: When the next scheduled backup starts.
                      format: date-time
                      type: string
                    nextDrillTime:
                      description: When the next drill starts.
                      format: date-time
                      type: string
                    note:
                      description: What is worth knowing about the target and is no fault, such as that its bucket is versioned.
                      type: string
                    requestedDrill:
                      description: The Job that was started for the annotation drill.perdure.dev/TARGET, while that is there.
                      type: string
                    restorable:
                      description: The spans in which every moment can be restored, oldest first; only the newest few.
                      items:
                        description: A span of time, with both ends.
                        properties:
                          from:
                            description: Its first moment.
                            format: date-time
                            type: string
                          to:
                            description: Its last moment. Absent while it grows with the clock.
                            format: date-time
                            type: string
                        required:
                        - from
                        type: object
                      type: array
                    warning:
                      description: Why pruning or the heartbeat failed, or what the target refuses to delete. Backups go on regardless.
                      type: string
                  required:
                  - name
                  type: object
                type: array
            type: object
        required:
        - spec
        title: PersistentCache
        type: object
        x-kubernetes-validations:
        - fieldPath: .metadata
          message: metadata.name must be at most 52 lower-case letters, digits and hyphens, starting with a letter and not ending with a hyphen, because Services and pods are named after it
          rule: size(self.metadata.name) <= 52 && self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      scale:
        specReplicasPath: .spec.instances
        statusReplicasPath: .status.readyInstances
      status: {}
