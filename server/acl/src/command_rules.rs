//! The commands that a selector allows, and the rules that said so.

use perdure_store::command::Categories;
use perdure_store::context::Args;

use crate::catalog::Catalog;
use crate::rule::{Fault, has_separator};

#[derive(Clone)]
pub struct CommandRules {
    /// The rules begin with `+@all`, and not with `-@all`.
    starts_with_all: bool,
    /// The later rules, in lower case, without those that another has made void.
    rules: Vec<Vec<u8>>,
    /// By row.
    allowed: Vec<bool>,
    /// Rows that are allowed only with a certain first argument.
    first_arguments: Vec<(usize, Vec<u8>)>,
}

impl CommandRules {
    pub fn all_or_none(is_allowed: bool, catalog: &Catalog) -> Self {
        let allowed = vec![is_allowed; catalog.rows().len()];
        Self { starts_with_all: is_allowed, rules: Vec::new(), allowed, first_arguments: Vec::new() }
    }

    /// Applies `+name` or `-name`, given in lower case.
    pub fn apply(&mut self, rule: &[u8], catalog: &Catalog) -> Result<(), Fault> {
        let (is_allowed, name) = (rule[0] == b'+', &rule[1..]);
        if name == b"@all" {
            *self = Self::all_or_none(is_allowed, catalog);
            return Ok(());
        }
        if let Some(category) = name.strip_prefix(b"@") {
            let category = Categories::named(category).ok_or(Fault::UnknownName)?;
            let members = catalog.rows().iter().enumerate().filter(|(_, row)| row.categories.contains(category));
            members.for_each(|(id, _)| self.set(id, is_allowed, catalog));
        } else if let Some(id) = catalog.id(name) {
            self.set(id, is_allowed, catalog);
        } else if catalog.is_foreign(name) {
            if has_separator(name) {
                return Err(Fault::Syntax);
            }
        } else if is_allowed {
            self.allow_first_argument(name, catalog)?;
        } else {
            return Err(Fault::UnknownName);
        }
        self.rules.retain(|old| !matches!(old[1..].strip_prefix(name), Some([] | [b'|', ..])));
        self.rules.push(rule.to_vec());
        Ok(())
    }

    fn set(&mut self, id: usize, is_allowed: bool, catalog: &Catalog) {
        self.allowed[id] = is_allowed;
        catalog.rows()[id].subcommands.iter().for_each(|&child| self.allowed[child] = is_allowed);
        self.first_arguments.retain(|(row, _)| *row != id);
    }

    fn allow_first_argument(&mut self, name: &[u8], catalog: &Catalog) -> Result<(), Fault> {
        let bar = name.iter().rposition(|&byte| byte == b'|').ok_or(Fault::UnknownName)?;
        let (command, argument) = (&name[..bar], &name[bar + 1..]);
        let id = catalog.id(command).ok_or(Fault::UnknownName)?;
        if command.contains(&b'|') {
            return Err(Fault::FirstArgumentOfSubcommand);
        }
        if argument.is_empty() || has_separator(argument) {
            return Err(Fault::Syntax);
        }
        if !catalog.rows()[id].subcommands.is_empty() {
            return Err(Fault::UnknownName);
        }
        let entry = (id, argument.to_vec());
        if !self.first_arguments.contains(&entry) {
            self.first_arguments.push(entry);
        }
        Ok(())
    }

    pub fn allows(&self, id: usize, args: Args) -> bool {
        let is_first = |wanted: &[u8]| args.get(1).is_some_and(|first| first.eq_ignore_ascii_case(wanted));
        self.allowed[id] || self.first_arguments.iter().any(|(row, wanted)| *row == id && is_first(wanted))
    }

    pub fn allows_all(&self) -> bool {
        !self.allowed.contains(&false)
    }

    pub fn words(&self) -> Vec<Vec<u8>> {
        let start = if self.starts_with_all { b"+@all" } else { b"-@all" };
        [start.to_vec()].into_iter().chain(self.rules.iter().cloned()).collect()
    }
}
