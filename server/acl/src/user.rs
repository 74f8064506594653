//! One user: whether and how it can log in, and its selectors.

use perdure_formats::text;
use perdure_store::context::Args;

use crate::catalog::Catalog;
use crate::password::Password;
use crate::rule::{Fault, RuleError, has_separator, join_selectors, shown};
use crate::selector::{Refusal, Selector, Setting};

pub const DEFAULT_NAME: &[u8] = b"default";

#[derive(Clone)]
pub struct User {
    pub name: Vec<u8>,
    pub is_enabled: bool,
    /// None if any password will do.
    pub passwords: Option<Vec<Password>>,
    /// The permissions that were given outside parentheses.
    pub root: Selector,
    pub selectors: Vec<Selector>,
}

impl User {
    pub fn new(name: &[u8], setting: &Setting) -> Result<Self, RuleError> {
        match name {
            [] => Err(RuleError::EmptyName),
            _ if has_separator(name) => Err(RuleError::BadName),
            _ => Ok(Self::powerless(name.to_vec(), setting)),
        }
    }

    fn powerless(name: Vec<u8>, setting: &Setting) -> Self {
        Self {
            name,
            is_enabled: false,
            passwords: Some(Vec::new()),
            root: Selector::new(setting),
            selectors: Vec::new(),
        }
    }

    /// The default user, where nothing says otherwise.
    pub fn default(password: Option<Password>, catalog: &Catalog) -> Self {
        Self {
            name: DEFAULT_NAME.to_vec(),
            is_enabled: true,
            passwords: password.map(|password| vec![password]),
            root: Selector::unrestricted(catalog),
            selectors: Vec::new(),
        }
    }

    pub fn with_rules(mut self, words: &[&[u8]], setting: &Setting) -> Result<Self, RuleError> {
        for rule in join_selectors(words)? {
            self.apply(&rule, setting).map_err(|fault| RuleError::Modifier { rule: shown(&rule), fault })?;
        }
        Ok(self)
    }

    fn apply(&mut self, rule: &[u8], setting: &Setting) -> Result<(), Fault> {
        let hash = || Password::from_hex(&rule[1..]).ok_or(Fault::BadHash);
        match rule.to_ascii_lowercase().as_slice() {
            // RESTORE checks every payload, for every user.
            b"" | b"sanitize-payload" | b"skip-sanitize-payload" => {}
            b"on" => self.is_enabled = true,
            b"off" => self.is_enabled = false,
            b"nopass" => self.passwords = None,
            b"resetpass" => self.passwords = Some(Vec::new()),
            b"clearselectors" => self.selectors.clear(),
            b"reset" => *self = Self::powerless(std::mem::take(&mut self.name), setting),
            [b'>', ..] => self.add_password(Password::of(&rule[1..])),
            [b'#', ..] => self.add_password(hash()?),
            [b'<', ..] => self.remove_password(Password::of(&rule[1..]))?,
            [b'!', ..] => self.remove_password(hash()?)?,
            [b'(', .., b')'] => {
                let mut selector = Selector::new(setting);
                for word in text::split(&rule[1..rule.len() - 1]).map_err(|_| Fault::Syntax)? {
                    selector.apply(&word, &setting.catalog)?;
                }
                self.selectors.push(selector);
            }
            _ => self.root.apply(rule, &setting.catalog)?,
        }
        Ok(())
    }

    fn add_password(&mut self, password: Password) {
        let passwords = self.passwords.get_or_insert_default();
        if !password.is_among(passwords) {
            passwords.push(password);
        }
    }

    fn remove_password(&mut self, password: Password) -> Result<(), Fault> {
        let passwords =
            self.passwords.as_mut().filter(|known| password.is_among(known)).ok_or(Fault::NoSuchPassword)?;
        passwords.retain(|known| *known != password);
        Ok(())
    }

    pub fn accepts(&self, password: Password) -> bool {
        self.passwords.as_ref().is_none_or(|known| password.is_among(known)) & self.is_enabled
    }

    pub fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.selectors)
    }

    /// If no selector allows the call, gives the refusal of the one that came nearest.
    pub fn check(&self, catalog: &Catalog, id: usize, args: Args, db: usize) -> Result<(), Refusal> {
        let Err(mut nearest) = self.root.check(catalog, id, args, db) else { return Ok(()) };
        for selector in &self.selectors {
            let Err(refusal) = selector.check(catalog, id, args, db) else { return Ok(()) };
            nearest = nearest.max(refusal);
        }
        Err(nearest)
    }

    pub fn flags(&self) -> Vec<&'static [u8]> {
        let state: &[u8] = if self.is_enabled { b"on" } else { b"off" };
        [state].into_iter().chain(self.passwords.is_none().then_some(&b"nopass"[..])).collect()
    }

    /// Its name, and then the rules that make it. No word has a space in it.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let mut words = vec![self.name.clone()];
        words.extend(self.flags().into_iter().map(<[u8]>::to_vec));
        words.extend(self.passwords.iter().flatten().map(|password| [&b"#"[..], &password.to_hex()].concat()));
        words.extend(self.root.words());
        for selector in &self.selectors {
            let first = words.len();
            words.extend(selector.words().into_iter().map(escaped));
            words[first].insert(0, b'(');
            if let Some(last) = words.last_mut() {
                last.push(b')');
            }
        }
        words
    }

    /// Its line in ACL LIST and in the ACL file.
    pub fn line(&self) -> Vec<u8> {
        [&b"user "[..], &self.words().join(&b' ')].concat()
    }
}

/// Quotes a word of a selector that would otherwise close the selector, or open a quotation.
fn escaped(word: Vec<u8>) -> Vec<u8> {
    if !word.ends_with(b")") && !word.contains(&b'"') && !word.contains(&b'\'') {
        return word;
    }
    let escape = |byte: u8| matches!(byte, b'"' | b'\\').then_some(b'\\').into_iter().chain([byte]);
    [b'"'].into_iter().chain(word.into_iter().flat_map(escape)).chain([b'"']).collect()
}
