//! Drills on demand, and the names of drills' Jobs.

/// The annotation on a `PersistentCache` that asks for a drill of a target: one for each new value that it is given.
pub fn request_annotation(target: &str) -> String {
    format!("drill.perdure.dev/{target}")
}

/// `occasion` is the scheduled time, or the value of the request.
///
/// At most 63 characters, because it becomes a label. FNV-1a keeps it the same across versions of the operator.
pub fn job_name(cache: &str, target: &str, occasion: &str) -> String {
    let text = format!("{cache} {target} {occasion}");
    let hash = text
        .bytes()
        .fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    format!("{cache:.45}-drill-{:010x}", hash >> 24)
}
