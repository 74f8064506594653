//! Drives a real Kubernetes as a user would, with kubectl and Helm. `tests/e2e/run` provides the cluster.
//!
//! The current kube context is never used. The tests run on the cluster's own network, and are told of it by:
//!
//! | Variable | Value |
//! |---|---|
//! | `PERDURE_E2E_KUBECONFIG` | its kubeconfig |
//! | `PERDURE_E2E_IMAGE`, `PERDURE_E2E_NEXT_IMAGE` | two names of our image |
//! | `PERDURE_E2E_SHELL_IMAGE` | an image of BusyBox, nft and socat |
//! | `PERDURE_E2E_HOST_IP` | the address at which pods reach the tests |
//! | `PERDURE_E2E_CLUSTER_SCRIPT` | `tests/cluster/cluster` or `tests/kind/cluster`, whichever made it |
//! | `PERDURE_E2E_OUTER_PID` | a process in the network and the mounts from which that was run |
//! | `PERDURE_E2E_OUTER_KUBECONFIG` | the kubeconfig that works there |
//! | `PERDURE_E2E_RELEASED_IMAGE`, `PERDURE_E2E_RELEASED_SOURCE` | the last release, for the suite `upgrade` |
//! | `PERDURE_E2E_FLUX` | what `tests/flux/build` printed, for the suite `flux` |

mod cache;
mod cluster;
mod namespace;
mod requests;
mod tunnel;
mod writer;

pub use cache::Cache;
pub use cluster::{Cluster, Outcome, repository, setting};
pub use namespace::{Imposed, Namespace, s3_secret};
pub use requests::Requests;
pub use writer::Writer;
