//! Checks a certificate's Secret, and puts it in files for the server.
//!
//! A file is named after its content, so one CONFIG SET changes certificate, key and authority together, and a config
//! never names a half-changed pair.

use std::fs;
use std::path::Path;

use perdure_api::SecretData;
use perdure_api::contract::pod::service_host;
use perdure_api::contract::settings::{CA_KEY, CERTIFICATE_KEY, Identity, PRIVATE_KEY_KEY};
use perdure_runtime::file;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};

use super::passwords::digest;

const PREFIX: &str = "tls-";

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TlsFiles {
    pub certificate: String,
    pub key: String,
    pub authority: String,
    /// A name in the certificate. Replicas dial their primary by address, and check its certificate against this.
    pub server_name: Option<String>,
}

impl TlsFiles {
    /// `known` is returned as it is if it has the same content.
    pub fn install(dir: &Path, cache: &Identity, secret: &SecretData, known: Option<&Self>) -> Result<Self, String> {
        let part = |key: &str| secret.get(key).filter(|bytes| !bytes.is_empty()).ok_or(format!("has no key {key}"));
        let (chain, key) = (part(CERTIFICATE_KEY)?, part(PRIVATE_KEY_KEY)?);
        let authority = part(CA_KEY).unwrap_or(chain);
        let contents = [chain, key, authority];
        let paths = contents.map(|bytes| dir.join(format!("{PREFIX}{}.pem", &digest(bytes)[..32])));
        let [certificate_file, key_file, authority_file] = paths.each_ref().map(|path| path.display().to_string());
        let mut files =
            Self { certificate: certificate_file, key: key_file, authority: authority_file, server_name: None };
        files.server_name = match known.filter(|known| known.paths() == files.paths()) {
            Some(known) => known.server_name.clone(),
            None => check(chain, key, authority, cache)?,
        };
        for (path, bytes) in paths.iter().zip(contents) {
            file::replace(path, bytes).map_err(|error| format!("cannot be used: {error}"))?;
        }
        Ok(files)
    }

    fn paths(&self) -> [&Path; 3] {
        [&self.certificate, &self.key, &self.authority].map(Path::new)
    }
}

/// Removes the files of earlier certificates.
pub fn remove_others(dir: &Path, current: Option<&TlsFiles>) {
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        let is_current = current.is_some_and(|files| files.paths().contains(&entry.path().as_path()));
        if !is_current && entry.file_name().to_string_lossy().starts_with(PREFIX) {
            // What stays is tried again the next time.
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// Refuses what the server would, and finds the server name.
fn check(chain: &[u8], key: &[u8], authority: &[u8], cache: &Identity) -> Result<Option<String>, String> {
    let chain = certificates(CERTIFICATE_KEY, chain)?;
    if rustls::RootCertStore::empty().add_parsable_certificates(certificates(CA_KEY, authority)?).0 == 0 {
        return Err("holds no certificate that can serve as an authority".to_owned());
    }
    let leaf = webpki::EndEntityCert::try_from(&chain[0]);
    let leaf = leaf.map_err(|error| format!("has a {CERTIFICATE_KEY} that cannot be read: {error}"))?;
    let service = service_host(&cache.namespace, &cache.name);
    let name = leaf.valid_dns_names().find(|name| *name == service).or_else(|| leaf.valid_dns_names().next());
    let name = name.map(|name| name.replace('*', &cache.name));
    // The parser's own error may quote the key.
    let key = PrivateKeyDer::from_pem_slice(key);
    let key = key.map_err(|_| format!("has no unencrypted PEM key under {PRIVATE_KEY_KEY}"))?;
    CertifiedKey::from_der(chain.clone(), key, &rustls::crypto::aws_lc_rs::default_provider())
        .map_err(|error| format!("has a {CERTIFICATE_KEY} and a {PRIVATE_KEY_KEY} that do not go together: {error}"))?;
    Ok(name)
}

fn certificates(key: &str, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    found.ok().filter(|found| !found.is_empty()).ok_or(format!("has no PEM certificate under {key}"))
}
