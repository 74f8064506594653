//! The options that have fields of their own.

use perdure_formats::conf::parse_memory;
use serde_json::{Value, json};

pub const OPTIONS: [&str; 8] = [
    "save",
    "appendonly",
    "appendfsync",
    "auto-aof-rewrite-percentage",
    "auto-aof-rewrite-min-size",
    "aof-rewrite-max-bandwidth",
    "maxmemory",
    "log-format",
];

/// `option` is one of [`OPTIONS`], with a value that the server takes.
pub fn place(spec: &mut Value, option: &str, value: &str) {
    let value = value.to_lowercase();
    match option {
        "save" => add_save_points(&mut spec["persistence"]["rdb"]["savePoints"], &value),
        "appendonly" => spec["persistence"]["aof"]["enabled"] = json!(value == "yes"),
        "appendfsync" => spec["persistence"]["aof"]["appendfsync"] = json!(value),
        "auto-aof-rewrite-percentage" => {
            spec["persistence"]["aof"]["rewrite"]["percentage"] = json!(value.parse::<i64>().ok())
        }
        "auto-aof-rewrite-min-size" => spec["persistence"]["aof"]["rewrite"]["minSize"] = size(&value),
        "aof-rewrite-max-bandwidth" => spec["persistence"]["aof"]["rewrite"]["maxBandwidth"] = size(&value),
        "maxmemory" => spec["maxmemory"] = size(&value),
        _ => spec["logFormat"] = json!(if value == "json" { "json" } else { "text" }),
    }
}

/// Each line adds to those before it, and an empty one clears them.
fn add_save_points(field: &mut Value, value: &str) {
    let numbers: Vec<i64> = value.split_whitespace().filter_map(|word| word.parse().ok()).collect();
    let earlier = field.as_array().filter(|_| !numbers.is_empty()).cloned().unwrap_or_default();
    // A snapshot of no changes is the one before it, so 0 and 1 changes keep the same data.
    let point = |[seconds, changes]: &[i64; 2]| json!({"seconds": seconds, "changes": changes.max(&1)});
    *field = earlier.into_iter().chain(numbers.as_chunks().0.iter().map(point)).collect();
}

/// In the largest of Kubernetes's units that says it exactly.
fn size(value: &str) -> Value {
    let Ok(bytes @ 1..) = parse_memory(value.as_bytes()) else { return json!(0) };
    let units = [(1 << 30, "Gi"), (1_000_000_000, "G"), (1 << 20, "Mi"), (1_000_000, "M"), (1 << 10, "Ki")];
    let exact = units.into_iter().find(|(factor, _)| bytes % factor == 0);
    exact.map_or(json!(bytes), |(factor, unit)| json!(format!("{}{unit}", bytes / factor)))
}
