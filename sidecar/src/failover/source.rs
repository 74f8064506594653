//! The server that `bootstrap.import` names: how to reach it, and how far its log has come.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use perdure_api::contract::settings::Import;
use perdure_api::password;
use perdure_control::client::{Client, ClientError, Connection};
use perdure_restore::RestoreError;
use perdure_runtime::file;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::{Options, Shared};
use crate::Error;

const TIMEOUT: Duration = Duration::from_secs(3);
const PUBLIC_AUTHORITIES: &str = "/etc/ssl/certs/ca-certificates.crt";
const AUTHORITY_KEY: &str = "ca.crt";

/// No `Debug`: it holds a password.
#[derive(Clone, PartialEq)]
pub struct Source {
    host: String,
    port: u16,
    username: Option<String>,
    password: Option<String>,
    /// The file of certificates to trust, with TLS.
    authorities: Option<PathBuf>,
}

impl Source {
    pub async fn resolve(shared: &Shared, import: &Import) -> Result<Self, Error> {
        let inputs = shared.inputs.borrow().clone();
        let refuse = |name: &String, problem| RestoreError::Secret { name: name.clone(), problem };
        let mut password = None;
        if let Some(name) = &import.password_secret {
            let secret = inputs.resolver.secret(name).await?;
            let text = password::read(secret.get(password::KEY).map(Vec::as_slice));
            password = Some(text.map_err(|error| refuse(name, error.to_string()))?.to_owned());
        }
        let mut authorities = import.tls.then(|| PathBuf::from(PUBLIC_AUTHORITIES));
        if let Some(name) = &import.ca_secret {
            let secret = inputs.resolver.secret(name).await?;
            let pem = secret.get(AUTHORITY_KEY).ok_or_else(|| refuse(name, format!("has no key {AUTHORITY_KEY}")))?;
            let path = shared.site.config_file.with_file_name("import-ca.crt");
            file::replace(&path, pem)?;
            authorities = Some(path);
        }
        // The server has one list of authorities, and the source's must not come to vouch for its clients.
        let checks_clients = inputs.settings.config.get("tls-auth-clients").is_some_and(|value| value != "no");
        if authorities.is_some() && checks_clients {
            return Err(Error::OutOfReach("an import over TLS needs tls-auth-clients off until the cut-over".into()));
        }
        Ok(Self {
            host: import.host.clone(),
            port: import.port,
            username: import.username.clone(),
            password,
            authorities,
        })
    }

    pub fn address(&self) -> (&str, String) {
        (&self.host, self.port.to_string())
    }

    /// How our server logs in to it.
    pub fn options(&self) -> Options {
        let mut options = vec![
            ("masteruser", self.username.clone().unwrap_or_default()),
            ("masterauth", self.password.clone().unwrap_or_default()),
            ("replica-tls-server-name", String::new()),
            ("tls-replication", if self.authorities.is_some() { "yes" } else { "no" }.to_owned()),
        ];
        options.extend(self.authorities.iter().map(|path| ("tls-ca-cert-file", path.display().to_string())));
        options
    }

    /// A primary does not tell its replicas this, so it is asked as a client would.
    pub async fn offset(&self) -> Result<u64, String> {
        let ask = async {
            let mut connection = self.connect().await?;
            if let Some(password) = &self.password {
                let login = ["AUTH"].into_iter().chain(self.username.as_deref()).chain([password.as_str()]);
                connection.call(&login.collect::<Vec<_>>()).await?;
            }
            let offset = connection.info(&["replication"]).await?.number("master_repl_offset");
            Ok::<_, Error>(offset.ok_or(ClientError::Unintelligible("INFO"))?)
        };
        let outcome = tokio::time::timeout(TIMEOUT, ask).await;
        let outcome = outcome.unwrap_or_else(|elapsed| Err(ClientError::Down(elapsed.into()).into()));
        outcome.map_err(|error| format!("{}:{}: {error}", self.host, self.port))
    }

    async fn connect(&self) -> Result<Connection, Error> {
        let stream = TcpStream::connect((self.host.as_str(), self.port)).await.map_err(ClientError::Down)?;
        let Some(authorities) = &self.authorities else { return Ok(Connection::over(stream)) };
        let name = ServerName::try_from(self.host.clone()).map_err(|error| Error::OutOfReach(error.to_string()))?;
        Ok(Connection::over(connector(authorities)?.connect(name, stream).await.map_err(ClientError::Down)?))
    }
}

fn connector(authorities: &Path) -> Result<TlsConnector, Error> {
    let certificates =
        CertificateDer::pem_file_iter(authorities).map_err(|error| RestoreError::input(authorities, error))?;
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(certificates.flatten());
    let builder = rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let builder =
        builder.with_safe_default_protocol_versions().map_err(|error| RestoreError::input(authorities, error))?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()).into())
}
