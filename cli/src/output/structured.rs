//! Writes results for programs: `-o json` and `-o yaml`.

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;

use crate::output::display::write;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Json,
    Yaml,
}

#[derive(Clone, Copy, clap::Args)]
pub struct Output {
    /// Print the result for programs
    #[arg(short = 'o', long = "output", value_name = "FORMAT")]
    pub format: Option<Format>,
}

impl Output {
    /// Prints `result` in the chosen format, or else the lines for people.
    pub fn print(self, result: &impl Serialize, lines: impl IntoIterator<Item = String>) -> Result<()> {
        match self.format {
            Some(format) => format.print(result),
            None => Ok(lines.into_iter().try_for_each(crate::output::display::say)?),
        }
    }
}

impl Format {
    pub fn print(self, result: &impl Serialize) -> Result<()> {
        let text = match self {
            Self::Json => serde_json::to_string_pretty(result)? + "\n",
            Self::Yaml => yaml(&serde_json::to_value(result)?),
        };
        Ok(write(text.as_bytes())?)
    }
}

/// kubectl reads YAML 1.1, where a bare `no` is false and `02:00` a number. The YAML crates write 1.2.
pub fn yaml(value: &Value) -> String {
    block(value).into_iter().map(|line| line + "\n").collect()
}

fn block(value: &Value) -> Vec<String> {
    let entry = |(key, value): (&String, &Value)| {
        let (key, lines) = (text(key), block(value));
        if is_inline(value) {
            return vec![format!("{key}: {}", lines.concat())];
        }
        std::iter::once(format!("{key}:")).chain(lines.into_iter().map(|line| format!("  {line}"))).collect()
    };
    let item = |value| {
        let lines = block(value).into_iter().enumerate();
        lines.map(|(index, line)| format!("{} {line}", if index == 0 { '-' } else { ' ' }))
    };
    match value {
        Value::Object(fields) if !fields.is_empty() => fields.iter().flat_map(entry).collect(),
        Value::Array(items) if !items.is_empty() => items.iter().flat_map(item).collect(),
        Value::String(string) => vec![text(string)],
        scalar => vec![scalar.to_string()],
    }
}

fn is_inline(value: &Value) -> bool {
    value.as_object().is_none_or(serde_json::Map::is_empty) && value.as_array().is_none_or(Vec::is_empty)
}

fn text(string: &str) -> String {
    const KEYWORDS: [&str; 9] = ["y", "n", "yes", "no", "on", "off", "true", "false", "null"];
    let is_plain = string.starts_with(|first: char| first.is_ascii_alphabetic())
        && string.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte))
        && !KEYWORDS.iter().any(|keyword| string.eq_ignore_ascii_case(keyword));
    if is_plain {
        return string.to_owned();
    }
    let escape = |character| match character {
        '"' | '\\' => format!("\\{character}"),
        '\n' => "\\n".to_owned(),
        '\0'..' ' | '\x7f'..='\u{9f}' | '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}' => {
            format!("\\u{:04x}", u32::from(character))
        }
        _ => character.to_string(),
    };
    format!("\"{}\"", string.chars().map(escape).collect::<String>())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn yaml_reads_back_as_it_was_and_quotes_what_kubectl_would_misread() {
        let awkward = "a: \"b\" # \\ \n\t\u{85}\u{2028} é";
        let value = json!({"a": [{"b": "no", "c": [[1, null], {}]}, []], "on": {"at": "02:00", awkward: awkward}});
        let text = yaml(&value);
        assert_eq!(serde_yaml::from_str::<Value>(&text).unwrap(), value, "{text}");
        assert!(["- b: \"no\"", "\"on\":", "at: \"02:00\""].iter().all(|quoted| text.contains(quoted)), "{text}");
    }
}
