//! The HTTP routes: probes, metrics, status, and work on demand.

mod guard;

use std::sync::{Arc, OnceLock};

use axum::extract::{Path, RawQuery, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{get, post, put};
use axum::{Json, Router, middleware};
use perdure_api::contract::backups::TargetCatalog;
use perdure_api::contract::control::{
    BACKUP_ROUTE, BackupRequest, BackupRun, CATALOG_PATH, LIVENESS_PATH, METRICS_PATH, READINESS_PATH, REWRITE_PATH,
    RestoreState, STARTUP_PATH, STATUS_PATH, ServerState, Status,
};
use perdure_control::client::{Client, ClientError};
use tokio::sync::watch;

use crate::backups::{Backups, Refusal};
use crate::failover::Role;
use crate::inputs::{Inputs, Site};
use crate::metrics::Scraper;
use crate::rewrites::Throttle;
use crate::server::{Access, Observed, Vitals};
use crate::{metrics, volume};

const MAX_ID_BYTES: usize = 128;

/// What the routes can see of the sidecar.
#[derive(Clone)]
pub struct View {
    pub site: Arc<Site>,
    pub access: Arc<Access>,
    pub inputs: watch::Receiver<Inputs>,
    pub role: Role,
    pub restore: watch::Receiver<Option<RestoreState>>,
    pub server: watch::Receiver<Observed>,
    pub vitals: watch::Receiver<Vitals>,
    pub throttle: watch::Receiver<Throttle>,
    pub scraper: Arc<Scraper>,
    /// Set once the server may start.
    pub backups: Arc<OnceLock<Arc<Backups>>>,
    /// Set by then too, if the data comes from a restore that the spec chose.
    pub applied_restore: Arc<OnceLock<String>>,
}

impl View {
    fn status(&self) -> Status {
        let (server, vitals) = (self.server.borrow().clone(), *self.vitals.borrow());
        let unreadable = self.inputs.borrow().error.clone();
        let (restore, rewrite) = (self.restore.borrow().clone(), self.throttle.borrow().state.clone());
        Status {
            applied_generation: server.applied_generation,
            settings_error: unreadable.or(server.error),
            server: server.state,
            role: self.role.state(),
            persistence: server.persistence,
            restore,
            restore_report: self.backups.get().and_then(|backups| backups.restore_report()),
            applied_restore: self.applied_restore.get().cloned(),
            targets: self.backups.get().map(|backups| backups.states()).unwrap_or_default(),
            pending_restart: server.pending_restart,
            load_failure: server.load_failure,
            loading: vitals.loading,
            memory: vitals.memory,
            disk: volume::measure(&self.site.data_dir),
            snapshot: vitals.snapshot,
            log: vitals.log,
            rewrite,
        }
    }

    fn started(&self) -> Answer<&Backups> {
        self.backups.get().map(Arc::as_ref).ok_or_else(|| not_yet("the cache has not started yet"))
    }
}

type Answer<T> = Result<T, (StatusCode, String)>;

pub fn routes(view: View) -> Router {
    let guarded = Router::new()
        .route(STATUS_PATH, get(async |State(view): State<View>| Json(view.status())))
        .route(BACKUP_ROUTE, put(backup))
        .route(CATALOG_PATH, get(catalog))
        .route(REWRITE_PATH, post(rewrite))
        .with_state(view.clone())
        .merge(view.role.routes())
        .route_layer(middleware::from_fn_with_state(view.clone(), guard::admit));
    let probes = Router::new()
        .route(STARTUP_PATH, get(startup))
        .route(LIVENESS_PATH, get(async || "ok"))
        .route(READINESS_PATH, get(readiness))
        .with_state(view.clone());
    probes.merge(guarded).merge(metrics_route(view))
}

pub fn metrics_route(view: View) -> Router {
    Router::new().route(METRICS_PATH, get(scrape)).with_state(view)
}

fn not_yet(reason: &str) -> (StatusCode, String) {
    (StatusCode::SERVICE_UNAVAILABLE, reason.to_owned())
}

async fn startup(State(view): State<View>) -> Answer<&'static str> {
    match (view.backups.get(), &*view.restore.borrow()) {
        (Some(_), _) => Ok("ok"),
        (None, Some(RestoreState::Failed { .. })) => Err(not_yet("the restore failed; see the cache's status")),
        (None, _) => Err(not_yet("the data directory and the config are being prepared; see the cache's status")),
    }
}

async fn readiness(State(view): State<View>) -> Answer<&'static str> {
    let is_fit = view.role.duty().borrow().ready;
    match view.server.borrow().state {
        ServerState::Serving if is_fit => Ok("ok"),
        ServerState::Serving => Err(not_yet("this pod is neither the primary nor a replica that has its data")),
        ServerState::Loading => Err(not_yet("the server is loading its data")),
        ServerState::Down | ServerState::Unknown => Err(not_yet("the server does not answer")),
    }
}

async fn scrape(State(view): State<View>) -> Answer<impl IntoResponse> {
    let page = view.scraper.scrape(view.status(), &view.site.data_dir).await;
    let page = page.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], page))
}

async fn rewrite(State(view): State<View>) -> Answer<&'static str> {
    let failed = |error: ClientError| not_yet(&error.to_string());
    let mut connection = view.access.connect().await.map_err(failed)?;
    let info = connection.info(&["persistence"]).await.map_err(failed)?;
    if !info.flag("aof_enabled") {
        return Err((StatusCode::CONFLICT, "the log is off".to_owned()));
    }
    if info.flag("aof_rewrite_in_progress") {
        return Ok("a rewrite is running already");
    }
    connection.call(&["BGREWRITEAOF"]).await.map(|_| "a rewrite has started").map_err(failed)
}

async fn catalog(State(view): State<View>, RawQuery(query): RawQuery) -> Answer<Json<Vec<TargetCatalog>>> {
    // A target's name needs no escapes.
    let target = query.iter().flat_map(|query| query.split('&')).find_map(|pair| pair.strip_prefix("target="));
    view.started()?.catalog(target.filter(|name| !name.is_empty())).await.map(Json).map_err(refused)
}

async fn backup(
    State(view): State<View>,
    Path(id): Path<String>,
    Json(request): Json<BackupRequest>,
) -> Answer<Json<BackupRun>> {
    if id.len() > MAX_ID_BYTES || !id.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') {
        return Err((StatusCode::BAD_REQUEST, format!("an id is at most {MAX_ID_BYTES} letters, digits and hyphens")));
    }
    view.started()?.request(&id, &request).map(Json).map_err(refused)
}

fn refused(refusal: Refusal) -> (StatusCode, String) {
    match refusal {
        Refusal::NoTargets | Refusal::NoSuchTarget(_) => (StatusCode::NOT_FOUND, refusal.to_string()),
        Refusal::NotServing | Refusal::Busy => not_yet(&refusal.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use perdure_restore::ManifestFile;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::{TcpListener, TcpStream};

    use super::*;

    #[tokio::test]
    async fn probes_are_open_and_the_rest_needs_the_token() {
        let yaml = b"{apiVersion: perdure.dev/v1, kind: PersistentCache, metadata: {name: c}, spec: {}}";
        let manifest = ManifestFile::parse("cache.yaml".as_ref(), yaml).unwrap();
        let (settings, control_token) = (manifest.settings().clone(), Some("token".to_owned()));
        let inputs = Inputs { settings, password: None, control_token, resolver: Arc::new(manifest), error: None };
        let dir = tempfile::tempdir().unwrap();
        let (data_dir, config_file, socket_file) =
            (dir.path().into(), dir.path().join("conf"), dir.path().join("sock"));
        let site = Arc::new(Site { data_dir, config_file, socket_file, bind: None, port: 0, pod: None });
        let (access, inputs) = (Arc::new(Access::new(&site)), watch::Sender::new(inputs));
        let server = watch::Sender::new(Observed::default());
        let view = View {
            role: crate::failover::start(site.clone(), access.clone(), inputs.subscribe(), server.subscribe()),
            inputs: inputs.subscribe(),
            restore: watch::channel(None).1,
            server: server.subscribe(),
            vitals: watch::channel(Vitals::default()).1,
            throttle: watch::channel(Throttle::default()).1,
            scraper: Arc::new(Scraper::new(access.clone())),
            backups: Arc::default(),
            applied_restore: Arc::default(),
            site,
            access,
        };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, routes(view)).into_future());

        for (request, token, code) in [
            ("GET /livez", "", 200),
            ("GET /readyz", "", 503),
            ("GET /metrics", "", 200),
            ("GET /v1/role", "", 401),
            ("GET /v1/role", "token", 200),
            ("GET /v1/catalog", "", 401),
            ("POST /v1/rewrite", "", 401),
            ("POST /v1/rewrite", "token", 503),
            ("GET /v1/status", "", 401),
            ("GET /v1/status", "toke", 401),
            ("GET /v1/status", "token", 200),
            ("PUT /v1/backups/a", "other", 401),
            ("PUT /v1/backups/a", "token", 503),
            ("PUT /v1/backups/a.b", "token", 400),
        ] {
            let authorization =
                if token.is_empty() { String::new() } else { format!("Authorization: Bearer {token}\r\n") };
            let rest = "Content-Type: application/json\r\nContent-Length: 2\r\n\r\n{}";
            let mut stream = TcpStream::connect(address).await.unwrap();
            stream.write_all(format!("{request} HTTP/1.0\r\n{authorization}{rest}").as_bytes()).await.unwrap();
            let mut head = [0; 12];
            stream.read_exact(&mut head).await.unwrap();
            assert_eq!(str::from_utf8(&head).unwrap(), format!("HTTP/1.0 {code}"), "{request} with {token:?}");
        }
    }
}
