//! How the options of replication are written.

use perdure_replication::{Address, word};

use super::values::{Form, Parsed};

pub struct Word;

impl Form<String> for Word {
    fn parse(&self, text: &[u8], _: &String) -> Parsed<String> {
        word(text).ok_or_else(|| "argument must be up to 512 ASCII characters, without spaces, commas or quotes".into())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }
}

pub struct HostAndPort;

impl Form<Option<Address>> for HostAndPort {
    fn parse(&self, text: &[u8], _: &Option<Address>) -> Parsed<Option<Address>> {
        match text.split(|&byte| byte == b' ').collect::<Vec<_>>()[..] {
            _ if text.is_empty() || text.eq_ignore_ascii_case(b"no one") => Ok(None),
            [host, port] => Address::parse(host, port).map(Some),
            _ => Err("argument must be a host and a port, or 'no one'".into()),
        }
    }

    fn show(&self, value: &Option<Address>) -> Vec<u8> {
        value.as_ref().map(|address| format!("{} {}", address.host, address.port)).unwrap_or_default().into()
    }
}
