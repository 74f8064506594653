//! What kubectl's users expect of a plugin, as far as it shows without a cluster.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use perdure_backup_tests::{Cache, assert_says, finish};
use perdure_harness::{Port, program};

#[test]
fn the_plugin_is_the_same_program_under_kubectls_name() {
    let help = finish(Command::new(program("kubectl-perdure")).args(["status", "--help"]), true);
    assert_says(&help, "Usage: kubectl perdure status");
}

#[test]
fn bash_and_kubectl_complete_commands_flags_and_values() {
    let script = r#"eval "$("$0" completion bash)"; COMP_WORDS=(perdure restore --be) COMP_CWORD=2
        _perdure perdure --be restore; echo "${COMPREPLY[@]}""#;
    assert_eq!(
        finish(Command::new("bash").args(["-c", script]).arg(program("perdure")), true),
        "--before-last-flush\n"
    );
    for (words, answer) in [
        (&["re"][..], "restore\nrewrite\nreplace\nreport\n:4\n"),
        (&["-n", "shop", "status", "--con"], "--context\n:4\n"),
        (&["status", "-o", ""], "json\nyaml\n:4\n"),
        (&["convert", ""], ":0\n"),
    ] {
        assert_eq!(finish(Command::new(program("perdure")).arg0("kubectl_complete-perdure").args(words), true), answer);
    }
}

#[test]
fn the_kubeconfig_and_the_context_are_those_that_were_named_and_no_credential_is_shown() {
    let (home, port) = (Cache::new(""), Port::reserve());
    let kubeconfig = format!(
        "current-context: nowhere\ncontexts: [{{name: closed, context: {{cluster: closed, user: me}}}}]\n\
         clusters: [{{name: closed, cluster: {{server: 'http://127.0.0.1:{}'}}}}]\nusers: [{{name: me, user: {{token: hunter2}}}}]\n",
        port.number()
    );
    fs::write(home.path("good"), &kubeconfig).unwrap();
    fs::write(home.path("torn"), kubeconfig.replace("hunter2", "hunter2: [")).unwrap();
    for (words, cause) in [
        ("status --kubeconfig good --context closed", "the cluster at 127.0.0.1: Connection refused"),
        ("--kubeconfig good backups carts", "nowhere"),
        ("status --kubeconfig absent", "absent"),
        ("status --kubeconfig torn", "cannot tell which cluster to use"),
        ("status --context closed", "Connection refused"),
    ] {
        let output = finish(home.command(words).env("KUBECONFIG", "good"), false);
        assert!(output.contains(cause) && !output.contains("hunter2") && output.lines().count() == 1, "{output}");
    }
}

#[test]
fn cluster_options_are_refused_where_they_would_be_ignored() {
    let home = Cache::new("");
    for (words, cause) in [
        ("status --dir . -n shop", "do not go with --dir"),
        ("log data --context prod", "do not go with `log`"),
        ("backups cache.yaml --context prod", "do not go with a file"),
        ("restore cache.yaml --to copy", "not a manifest"),
        ("restore cache.yaml", "needs --dir"),
        ("restore carts --dir data", "need a manifest"),
        ("check ./data -n shop", "not a path"),
        ("check data", "data"),
    ] {
        let output = home.command(words).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{words}");
        assert_says(&String::from_utf8_lossy(&output.stderr), cause);
    }
}
