//! CONFIG REWRITE: changing the lines of the config file that no longer say what is in force.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use perdure_formats::conf::{self, Change};

use super::{Config, Setting, load};

/// `users` are the words of each `user` line.
pub fn save(config: &Config, users: Vec<Vec<Vec<u8>>>, path: &Path) -> io::Result<()> {
    let old = if path.try_exists()? { fs::read(path)? } else { Vec::new() };
    let differing = |text: &[u8]| {
        let file = load::reread(path, text, config).map_err(io::Error::other)?;
        let settings = Setting::all().filter(|setting| setting.name() == setting.names().0);
        io::Result::Ok(settings.filter(|setting| setting.get(config) != setting.get(&file)).collect::<Vec<_>>())
    };
    let mut changes: Vec<_> = differing(&old)?.into_iter().map(|setting| change(setting, config)).collect();
    changes.push(Change { name: "user".into(), aliases: Vec::new(), lines: users });
    let mut new = conf::rewrite(&old, &changes);
    // An included file may still overrule a line or add save points, and a first `save` line turns off a log that no
    // line asks for. Then the option is said again at the end.
    let overruled = differing(&new)?;
    if !overruled.is_empty() {
        let removals: Vec<_> = overruled.iter().map(|setting| Change::remove(setting.name())).collect();
        let again: Vec<_> = overruled.into_iter().map(|setting| final_change(setting, config)).collect();
        new = conf::rewrite(&conf::rewrite(&new, &removals), &again);
    }
    replace_file(path, &new)
}

fn change(setting: Setting, config: &Config) -> Change {
    let (name, alias) = setting.names();
    let value = setting.get(config).unwrap_or_default();
    let words: Vec<_> = value.split(|&byte| byte == b' ').map(<[u8]>::to_vec).collect();
    let lines = match name {
        _ if value.is_empty() || !setting.is_list() || setting.is_ignored() => vec![vec![value]],
        "save" => words.chunks(2).map(<[_]>::to_vec).collect(),
        "client-output-buffer-limit" => words.chunks(4).map(<[_]>::to_vec).collect(),
        _ => vec![words],
    };
    Change { name: name.into(), aliases: alias.into_iter().map(String::from).collect(), lines }
}

/// A change that holds whatever lines came before it.
fn final_change(setting: Setting, config: &Config) -> Change {
    let mut change = change(setting, config);
    if change.name == "save" && !config.persistence.save_points.is_empty() {
        change.lines.insert(0, vec![Vec::new()]);
    }
    change
}

/// Replaces a file whole or not at all. A link stays a link. The permissions stay, and are never wider meanwhile,
/// since the file may hold a password.
pub fn replace_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let dir = path.parent().unwrap_or(&path);
    let mut temp = tempfile::Builder::new().prefix("temp-").suffix(".conf").tempfile_in(dir)?;
    temp.write_all(bytes)?;
    if let Ok(metadata) = fs::metadata(&path) {
        temp.as_file().set_permissions(metadata.permissions())?;
    }
    temp.as_file().sync_all()?;
    temp.persist(&path)?;
    fs::File::open(dir)?.sync_all()
}
