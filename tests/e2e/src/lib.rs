//! Drives a real Kubernetes as a user would, with kubectl and Helm. `tests/e2e/run` provides the cluster.
//!
//! The current kube context is never used. To run on a throwaway cluster of your own, set:
//!
//! | Variable | Value |
//! |---|---|
//! | `PERDURE_E2E_KUBECONFIG` | its kubeconfig |
//! | `PERDURE_E2E_IMAGE`, `PERDURE_E2E_NEXT_IMAGE` | two names of our image |
//! | `PERDURE_E2E_SHELL_IMAGE` | an image of BusyBox |
//! | `PERDURE_E2E_HOST_IP` | an address of this machine that pods reach |

mod cache;
mod cluster;
mod namespace;
mod tunnel;

pub use cache::Cache;
pub use cluster::{Cluster, Outcome, repository};
pub use namespace::Namespace;
