//! Replies as text: numbered and quoted for a terminal, and raw for a script.

use perdure_formats::resp::Value;

pub fn show(value: &Value) -> Vec<u8> {
    lines(value).into_iter().flat_map(|line| (line + "\n").into_bytes()).collect()
}

fn lines(value: &Value) -> Vec<String> {
    let tame = |text: &str| text.replace(char::is_control, " ");
    let line = match value {
        Value::Array(items) | Value::Set(items) | Value::Push(items) => return numbered(items.iter().map(lines)),
        Value::Map(entries) => {
            let entry = |(key, value): &(Value, Value)| hang(&format!("{} => ", lines(key).concat()), lines(value));
            return numbered(entries.iter().map(entry));
        }
        Value::Verbatim(text) => return String::from_utf8_lossy(text).lines().map(tame).collect(),
        Value::Bulk(bytes) => format!("\"{}\"", bytes.escape_ascii()),
        Value::Simple(text) => tame(text),
        Value::Error(text) => format!("(error) {}", tame(text)),
        Value::Integer(number) => format!("(integer) {number}"),
        Value::BigNumber(digits) => format!("(big number) {}", tame(digits)),
        Value::Double(number) => format!("(double) {number}"),
        Value::Boolean(truth) => format!("({truth})"),
        Value::Null => "(nil)".to_owned(),
    };
    vec![line]
}

fn numbered(items: impl ExactSizeIterator<Item = Vec<String>>) -> Vec<String> {
    if items.len() == 0 {
        return vec!["(empty)".to_owned()];
    }
    let width = items.len().to_string().len();
    items.enumerate().flat_map(|(index, item)| hang(&format!("{:width$}) ", index + 1), item)).collect()
}

/// `label` before the first line, and as much room before the others.
fn hang(label: &str, lines: Vec<String>) -> Vec<String> {
    let room = " ".repeat(label.len());
    lines
        .into_iter()
        .enumerate()
        .map(|(index, line)| format!("{}{line}", if index == 0 { label } else { &room }))
        .collect()
}

/// Each string or number on a line of its own, byte for byte.
pub fn raw(value: &Value) -> Vec<u8> {
    let mut bytes = match value {
        Value::Array(items) | Value::Set(items) | Value::Push(items) => return items.iter().flat_map(raw).collect(),
        Value::Map(entries) => return entries.iter().flat_map(|(key, value)| [key, value]).flat_map(raw).collect(),
        Value::Bulk(bytes) | Value::Verbatim(bytes) => bytes.clone(),
        Value::Simple(text) | Value::Error(text) | Value::BigNumber(text) => text.clone().into_bytes(),
        Value::Integer(number) => number.to_string().into_bytes(),
        Value::Double(number) => number.to_string().into_bytes(),
        Value::Boolean(truth) => u8::from(*truth).to_string().into_bytes(),
        Value::Null => Vec::new(),
    };
    bytes.push(b'\n');
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nesting_is_indented_and_data_cannot_steer_the_terminal() {
        let inner = Value::Array(vec![Value::Bulk(b"\x1b[2J\"".to_vec()), Value::Null]);
        let value = Value::Array(vec![Value::Integer(7), inner, Value::Array(Vec::new())]);
        let shown = "1) (integer) 7\n2) 1) \"\\x1b[2J\\\"\"\n   2) (nil)\n3) (empty)\n";
        assert_eq!(String::from_utf8(show(&value)).unwrap(), shown);
        assert_eq!(raw(&value), b"7\n\x1b[2J\"\n\n");
    }
}
