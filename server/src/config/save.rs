//! CONFIG REWRITE: changing the lines of the config file that no longer say what is in force.

use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::{fs, process};

use perdure_formats::conf::{self, Change};

use super::{Config, Setting, load};

pub fn save(config: &Config, path: &Path) -> io::Result<()> {
    // A link stays a link, and a file that was removed is made again.
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    let exists = path.try_exists()?;
    let old = if exists { fs::read(&path)? } else { Vec::new() };
    let on_file = if exists { load::reread(&path, config).map_err(io::Error::other)? } else { Config::default() };
    let differing = |file: &Config| -> Vec<Setting> {
        let settings = Setting::all().filter(|setting| setting.name() == setting.names().0);
        settings.filter(|setting| setting.get(config) != setting.get(file)).collect()
    };
    let changes: Vec<_> = differing(&on_file).into_iter().map(|setting| change(setting, config)).collect();
    let temp = path.with_file_name(format!("temp-{}.conf", process::id()));
    let write = || {
        write_like(&temp, &conf::rewrite(&old, &changes), &path)?;
        // An included file may still overrule a line, or add save points. Then the option is said again at the end.
        let overruled = differing(&load::reread(&temp, config).map_err(io::Error::other)?);
        if !overruled.is_empty() {
            let removals: Vec<_> = overruled.iter().map(|setting| Change::remove(setting.name())).collect();
            let again: Vec<_> = overruled.into_iter().map(|setting| final_change(setting, config)).collect();
            write_like(&temp, &conf::rewrite(&conf::rewrite(&fs::read(&temp)?, &removals), &again), &path)?;
        }
        fs::rename(&temp, &path)
    };
    write().inspect_err(|_| _ = fs::remove_file(&temp))?;
    fs::File::open(path.parent().unwrap_or(&path))?.sync_all()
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

/// Writes a file with the permissions of `model`, and never wider ones meanwhile: it may hold a password.
fn write_like(path: &Path, bytes: &[u8], model: &Path) -> io::Result<()> {
    let mut file = fs::OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    file.write_all(bytes)?;
    if let Ok(metadata) = fs::metadata(model) {
        file.set_permissions(metadata.permissions())?;
    }
    file.sync_all()
}
