//! Flux's own controllers install Perdure and a cache from a Git repository, judge their health, and prune them.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use perdure_e2e_tests::{Cache, Cluster, Namespace, repository, setting};
use perdure_harness::{Port, Process, Reply};
use serde_json::json;
use tempfile::TempDir;

/// A repository, which `git http-backend` serves behind BusyBox's web server.
struct Git {
    root: TempDir,
    port: Port,
    _server: Process,
}

impl Git {
    fn serve() -> Self {
        let (root, port) = (tempfile::tempdir().expect("a temporary directory"), Port::reserve());
        let backend = root.path().join("cgi-bin/git");
        fs::create_dir(root.path().join("cgi-bin")).expect("a new directory");
        fs::write(&backend, "#!/bin/sh\nGIT_PROJECT_ROOT=$PWD/.. GIT_HTTP_EXPORT_ALL=1 exec git http-backend\n")
            .expect("a new file");
        fs::set_permissions(&backend, fs::Permissions::from_mode(0o755)).expect("our own file");
        let mut httpd = Command::new("busybox");
        httpd.args(["httpd", "-f", "-p", &format!("127.0.0.1:{port}"), "-h"]).arg(root.path());
        let git = Self { _server: Process::spawn(&mut httpd), root, port };
        git.commit(
            &format!(
                "git init -q -b main . && mkdir -p install apps && cp -r '{}' install",
                repository().join("deploy").display()
            ),
            &[],
        );
        git
    }

    /// Runs a script in the work tree, writes files, and commits. Returns the revision as Flux names it.
    fn commit(&self, script: &str, files: &[(&str, &str)]) -> String {
        let tree = self.root.path().join("fleet");
        fs::create_dir_all(&tree).expect("a directory");
        for (name, text) in files {
            fs::write(tree.join(name), text).expect("a file");
        }
        let commit =
            "git add -A; git -c user.name=test -c user.email=test@example.com commit -qm change; git rev-parse HEAD";
        let mut shell = Command::new("sh");
        let output = shell
            .args(["-ec", &format!("{script}\n{commit}")])
            .current_dir(tree)
            .env("GIT_CONFIG_GLOBAL", "/dev/null")
            .output()
            .expect("sh runs");
        assert!(output.status.success(), "{output:?}");
        format!("main@sha1:{}", String::from_utf8_lossy(&output.stdout).trim())
    }
}

/// They run beside the test, since no image of theirs can be pulled.
fn start_flux(cluster: &Cluster, home: &TempDir, ports: &[Port; 3]) -> [Process; 2] {
    let built = setting("PERDURE_E2E_FLUX");
    cluster.kubectl(&format!("apply --server-side -f {built}/crds"));
    cluster.kubectl("wait crd --all --for=condition=Established");
    let storage = format!("127.0.0.1:{}", ports[2]);
    let of_source = [
        format!("--storage-path={}", home.path().display()),
        format!("--storage-addr={storage}"),
        format!("--storage-adv-addr={storage}"),
    ];
    let of_kustomize = ["--requeue-dependency=1s".to_owned()];
    [("source", &of_source[..], &ports[0]), ("kustomize", &of_kustomize, &ports[1])].map(|(name, options, health)| {
        let mut controller = cluster.command(&format!("{built}/{name}-controller"));
        controller.args(["--metrics-addr=0", &format!("--health-addr=127.0.0.1:{health}")]).args(options);
        Process::spawn(controller.env("RUNTIME_NAMESPACE", "flux-system").env("HOME", home.path()))
    })
}

fn kustomization(name: &str, mut spec: serde_json::Value) -> String {
    let common = json!({"sourceRef": {"kind": "GitRepository", "name": "fleet"}, "path": name, "prune": true, "wait": true, "interval": "10m", "retryInterval": "2s"});
    spec.as_object_mut().expect("a map").extend(common.as_object().expect("a map").clone());
    json!({"apiVersion": "kustomize.toolkit.fluxcd.io/v1", "kind": "Kustomization", "metadata": {"name": name}, "spec": spec}).to_string()
}

#[test]
fn flux_installs_judges_and_prunes_and_leaves_the_crds() {
    let Some(cluster) = Cluster::bare() else { return };
    let (flux, shop) = (Namespace::new(cluster, "flux-system"), Namespace::new(cluster, "shop"));
    let (git, home, ports) = (Git::serve(), tempfile::tempdir().unwrap(), [(); 3].map(|()| Port::reserve()));
    let _controllers = start_flux(cluster, &home, &ports);
    let applied = |name: &str, revision: &str| {
        flux.wait(&format!("kustomization/{name}"), &format!("jsonpath={{.status.lastAppliedRevision}}={revision}"));
    };
    let image = setting("PERDURE_E2E_IMAGE");
    let images = json!([{"name": "localhost/perdure", "newTag": image.rsplit_once(':').unwrap().1}]);
    let overlay = format!("resources: [deploy]\nimages: {images}");
    let broken = Cache::manifest("carts", "{pod: {labels: {team: two words}}}");
    let revision = git.commit("", &[("install/kustomization.yaml", &overlay), ("apps/carts.yaml", &broken)]);
    let source = json!({"url": format!("http://127.0.0.1:{}/cgi-bin/git/fleet", git.port), "ref": {"branch": "main"}, "interval": "1s"});
    flux.apply(&json!({"apiVersion": "source.toolkit.fluxcd.io/v1", "kind": "GitRepository", "metadata": {"name": "fleet"}, "spec": source}).to_string());
    flux.apply(&kustomization("install", json!({})));
    flux.apply(&kustomization("apps", json!({"dependsOn": [{"name": "install"}], "targetNamespace": "shop"})));
    applied("install", &revision);
    let verdict = flux.wait_for_reason("kustomization/apps", "Ready", "HealthCheckFailed");
    assert!(verdict.contains("PersistentCache/shop/carts") && verdict.contains("Failed"), "{verdict}");

    applied("apps", &git.commit("", &[("apps/carts.yaml", &Cache::manifest("carts", "{}"))]));
    assert_eq!(shop.perdure("console -- SET kept yes"), "OK", "Flux did not wait");
    let cache = Cache::named(&shop, "carts");
    let incarnation = cache.incarnation();

    applied("install", &git.commit("", &[("install/kustomization.yaml", "resources: []")]));
    cluster.kubectl(&format!("wait namespace/{} --for=delete --timeout=4m", Cluster::OPERATOR_NAMESPACE));
    for crd in ["persistentcaches", "cachebackups"] {
        assert!(cluster.json(&format!("get crd {crd}.perdure.dev"))["metadata"]["deletionTimestamp"].is_null());
    }
    assert_eq!((cache.client().run("GET kept"), cache.incarnation()), (Reply::bulk("yes"), incarnation));

    git.commit("mv apps/carts.yaml .; touch apps/.keep", &[("install/kustomization.yaml", &overlay)]);
    shop.wait("pod/carts-0", "delete");
    assert!(!shop.exists("persistentcache/carts"));
    applied("apps", &git.commit("mv carts.yaml apps", &[]));
    assert_eq!(cache.client().run("GET kept"), Reply::bulk("yes"));

    flux.kubectl("delete kustomization/install --timeout=4m");
    assert!(shop.get("persistentcache/carts")["metadata"]["deletionTimestamp"].is_null());
    // With the controllers gone, their finalizers would keep the namespace for ever.
    flux.kubectl("delete kustomizations,gitrepositories --all --timeout=4m");
}
