//! The whole product on a real Kubernetes.
