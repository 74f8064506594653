apiVersion: v2
name: perdure
description: The operator of Perdure, a Redis-compatible store that does not lose data
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.33.0-0"
keywords: [redis, cache, persistence, backup, operator]
