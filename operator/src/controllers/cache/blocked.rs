//! Why a spec cannot be put in force. Whatever already runs is left running.

use kube::Resource;
use kube::api::ObjectMeta;
use perdure_api::contract::settings::Identity;
use perdure_api::password::PasswordError;
use perdure_api::{Invalid, PersistentCache};

#[derive(Debug, thiserror::Error)]
pub enum Blocked {
    #[error(transparent)]
    InvalidSpec(Invalid),
    #[error("{field}: there is no {kind} {name} in this namespace")]
    MissingReference { field: String, kind: String, name: String },
    #[error("the Secret {0} {1}")]
    Password(String, PasswordError),
    #[error("the {kind} {name} exists and does not belong to this cache; remove it, or give the cache another name")]
    NameTaken { kind: String, name: String },
    #[error("waiting until Kubernetes has removed the {kind} {name}, whose owner was deleted")]
    Leftover { kind: String, name: String },
    #[error(
        "the data takes about {data_mi}Mi, so resources.limits.memory must be at least {needed_mi}Mi. This spec is not \
         applied, and the pods serve on. Raise the limit again, or first delete data or lower maxmemory"
    )]
    MemoryLimitTooLow { data_mi: u64, needed_mi: u64 },
    #[error("the memory limit is lowered once a server has told how much data it has")]
    DataSizeUnknown,
    #[error(
        "the memory limit allows {data_mi}Mi of data, and a volume has {volume_mi}Mi. This spec is applied once the \
         volumes can hold that. Raise storage.size to four times the data, or set maxmemory to what is needed"
    )]
    VolumeTooSmall { data_mi: u64, volume_mi: u64 },
    #[error("cannot {verb} the {kind} {name}: {cause}")]
    Api { verb: &'static str, kind: String, name: String, cause: String },
    #[error("cannot generate a password: {0}")]
    Random(getrandom::Error),
}

impl Blocked {
    pub fn api<K: Resource<DynamicType = ()>>(verb: &'static str, name: &str, error: kube::Error) -> Self {
        let cause = match error {
            kube::Error::Api(status) => status.message,
            other => other.to_string(),
        };
        Self::Api { verb, kind: K::kind(&()).into_owned(), name: name.to_owned(), cause }
    }

    /// An object that a deleted cache owned is never adopted or read: the garbage collector may be deleting it at this
    /// moment, and a pod that outlived its account or its Secrets would be locked out of the API and of its peers.
    pub fn unless_leftover<K: Resource<DynamicType = ()>>(live: &ObjectMeta, cache: &Identity) -> Result<(), Self> {
        let mut owners = live.owner_references.iter().flatten();
        let is_leftover = owners.any(|by| by.kind == PersistentCache::kind(&()) && Some(&by.uid) != cache.uid.as_ref());
        if is_leftover {
            return Err(Self::Leftover {
                kind: K::kind(&()).into_owned(),
                name: live.name.clone().unwrap_or_default(),
            });
        }
        Ok(())
    }

    /// The reason of the Ready condition.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::InvalidSpec(_) => "InvalidSpec",
            Self::MissingReference { .. } => "MissingReference",
            Self::Password(..) => "InvalidPassword",
            Self::NameTaken { .. } => "NameTaken",
            Self::Leftover { .. } => "Starting",
            Self::MemoryLimitTooLow { .. } => "MemoryLimitTooLow",
            Self::DataSizeUnknown => "Applying",
            Self::VolumeTooSmall { .. } => "VolumeTooSmall",
            Self::Api { .. } | Self::Random(_) => "ApplyFailed",
        }
    }
}
