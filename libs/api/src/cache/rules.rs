//! What the CEL rules on the resource's fields are made of.
//!
//! Each rule, but for those about changes, has its twin in `validate`, which serves where there is no API server.
//! The two share the limits, patterns and messages here.

use kube::core::Rule;

use crate::schedule;

/// A StatefulSet adds 11 characters to its name to make a label, which holds 63.
pub const MAX_NAME_LENGTH: usize = 52;
pub const NAME_PATTERN: &str = "^[a-z]([-a-z0-9]*[a-z0-9])?$";
pub const NAME_RULE: &str = "must be at most 52 lower-case letters, digits and hyphens, starting with a letter \
     and not ending with a hyphen, because Services and pods are named after it";
pub const MIN_SERVER_MEMORY_MI: u64 = 16;
/// What a backup and the shipping of the log take at once.
pub const MIN_SIDECAR_MEMORY_MI: u64 = 64;
pub const QUORUM_RULE: &str = "quorum needs 3 instances or more; with fewer, leave it out";
pub const NO_AUTH_RULE: &str = "cannot be false together with passwordSecret or passwordOverlap";
pub const RANGES_RULE: &str = "needs the type LoadBalancer";
pub const CIDR_RULE: &str = "must hold networks, as in 203.0.113.0/24 or 2001:db8::/32";
pub const WINDOW_RULE: &str = "must differ from start";

/// Selectors and the operator's own records depend on these.
pub const OWNED_PREFIX: &str = "perdure.dev/";
pub const OWNED_KEYS: [&str; 4] = [
    "app.kubernetes.io/name",
    "app.kubernetes.io/instance",
    "app.kubernetes.io/component",
    "app.kubernetes.io/managed-by",
];
pub const OWNED_KEY_RULE: &str =
    "must not hold keys of perdure.dev/, nor app.kubernetes.io/name, instance, component or managed-by";

pub const TAKEN_USER: &str = "^(default$|perdure)";
pub const TAKEN_USER_RULE: &str = "is taken: it must not be default, nor begin with perdure";
/// A rule of ACL SETUSER that gives or takes a password.
pub const PASSWORD_RULE_WORD: &str = "(?i)(^| )([<>#!]|(nopass|resetpass|reset)( |$))";
pub const NO_PASSWORD_RULE: &str = "must not set or remove passwords; the password comes from passwordSecret";

pub const TAKEN_VARIABLE: &str = "^(PERDURE_|HOSTNAME$)";
pub const TAKEN_VARIABLE_RULE: &str = "must not be HOSTNAME, nor begin with PERDURE_";
pub const TAKEN_VOLUME: &str = "^((data|run|inputs|api|scratch)$|backups)";
pub const TAKEN_VOLUME_RULE: &str = "must not be data, run, inputs, api or scratch, nor begin with backups";
pub const VOLUME_SOURCES: [&str; 6] = ["configMap", "secret", "projected", "emptyDir", "persistentVolumeClaim", "csi"];
pub const VOLUME_SOURCE_RULE: &str =
    "must have exactly one of configMap, secret, projected, emptyDir, persistentVolumeClaim and csi";

pub const PATH_RULE: &str = "is for perdure run only; in a cluster, give claimName";
pub const KIND_RULE: &str = "needs exactly one of s3, gcs, azure, sftp and volume";
pub const CREDENTIALS_RULE: &str = "give either this or workloadIdentity: true";
/// The classes of S3 whose objects cannot be read at once.
pub const COLD_CLASSES: [&str; 2] = ["GLACIER", "DEEP_ARCHIVE"];
pub const CLASS_RULE: &str = "must be a class that can be read without thawing, such as STANDARD_IA or GLACIER_IR";
pub const KMS_RULE: &str = "cannot go with serverSideEncryption: AES256";
pub const INTERVAL_RULE: &str = "must be from 100ms to 1h";
pub const NEEDS_LOG: &str = "needs the log: persistence.aof.enabled must be true";
pub const POINT_RULE: &str = "takes at most one of backup, time and beforeLastFlush";
pub const SOURCE_RULE: &str = "takes at most one of restore and import";
pub const KNOWN_TARGET_RULE: &str = "must name one of backup.targets";

pub const MIN_VOLUME_RULE: &str = "must be at least 1Mi";
pub const MAXMEMORY_RULE: &str = "must be less than resources.limits.memory";
pub const REQUEST_RULE: &str = "must not exceed the limit";

pub fn rule(cel: impl Into<String>, message: &str) -> Rule {
    Rule::new(cel).message(message)
}

/// A rule on an object, whose refusal names one of its fields.
pub fn rule_at(field: &str, cel: impl Into<String>, message: &str) -> Rule {
    rule(cel, message).field_path(field)
}

/// CEL for how many of `conditions` hold.
pub fn count(conditions: &[&str]) -> String {
    conditions.iter().map(|condition| format!("({condition} ? 1 : 0)")).collect::<Vec<_>>().join(" + ")
}

pub fn exactly_one_of(fields: &[&str], message: &str) -> Rule {
    let given: Vec<_> = fields.iter().map(|field| format!("(has(self.{field}) ? 1 : 0)")).collect();
    rule(format!("{} == 1", given.join(" + ")), message)
}

pub fn not_matching(pattern: &str, message: &str) -> Rule {
    rule(format!("!self.matches('{pattern}')"), message)
}

/// A quantity may be written as an integer or as a string.
pub fn at_least_mi(mebibytes: u64) -> Rule {
    rule(
        format!("!quantity(string(self)).isLessThan(quantity('{mebibytes}Mi'))"),
        &format!("must be at least {mebibytes}Mi"),
    )
}

pub fn request_within_limit(resource: &str) -> Rule {
    let (request, limit) = (format!("self.requests.{resource}"), format!("self.limits.{resource}"));
    let cel = format!(
        "!has(self.requests) || !has({request}) || !has(self.limits) || !has({limit}) \
         || !quantity(string({request})).isGreaterThan(quantity(string({limit})))"
    );
    rule_at(&format!(".requests.{resource}"), cel, REQUEST_RULE)
}

pub fn no_owned_keys() -> Rule {
    rule(format!("self.all(k, !k.startsWith('{OWNED_PREFIX}') && !(k in {OWNED_KEYS:?}))"), OWNED_KEY_RULE)
}

pub fn quorum_needs(condition: &str, message: &str) -> Rule {
    let other =
        "!has(self.replication) || !has(self.replication.acknowledge) || self.replication.acknowledge != 'quorum'";
    rule_at(".replication.acknowledge", format!("{other} || {condition}"), message)
}

pub fn import_only_at_creation() -> Rule {
    let [now, before] = ["self", "oldSelf"].map(|spec| {
        format!("has({spec}.bootstrap) && has({spec}.bootstrap.__import__) && !{spec}.bootstrap.__import__.cutOver")
    });
    let message = "import can only be given when the cache is created, because it replaces the content";
    rule_at(".bootstrap", format!("!({now}) || {before}"), message)
}

pub fn secret_or_workload_identity() -> Rule {
    let cel = "has(self.credentialsSecret) != (has(self.workloadIdentity) && self.workloadIdentity)";
    rule_at(".credentialsSecret", cel, CREDENTIALS_RULE)
}

pub fn cron() -> Rule {
    rule(format!("self.matches('{}')", schedule::grammar()), schedule::EXPECTED)
}

pub fn cron_or_never() -> Rule {
    rule(format!("self == '{}' || {}", schedule::NEVER, cron().rule), schedule::EXPECTED)
}

pub fn cron_ranges_ascend() -> Rule {
    let cel = "self.findAll('[0-9]+-[0-9]+').all(r, int(r.find('^[0-9]+')) <= int(r.find('[0-9]+$')))";
    rule(cel, "has a range that runs backwards")
}

pub fn cron_date_exists() -> Rule {
    not_matching("(?i) (3[01] +(0?2|feb)|31 +(0?[469]|11|apr|jun|sep|nov)) +[*]$", "names a date that never comes")
}
