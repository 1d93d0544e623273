//! The local authority of `--decrypt`, with real clients and their real stores. Needs root.

use std::path::Path;
use std::process::Command;

use fareway_rig::raw::status;
use fareway_rig::{Authority, Decrypting, Nginx, command, run};
use tempfile::TempDir;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/trust/forge");

#[tokio::test]
async fn a_stolen_key_passes_only_for_listed_names_and_only_while_trust_is_installed() {
    let scratch = TempDir::new().unwrap();
    let agent = command("client-agent", "", scratch.path());
    let programs = Path::new(agent.get_program()).parent().unwrap().display();
    let mut script = Command::new("timeout");
    script
        .args("--signal=KILL 120 unshare --net --mount --pid --mount-proc --kill-child".split(' '));
    script.arg(SCRIPT).current_dir(&scratch).env_clear();
    let (code, output) =
        run(script.env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap()))).await;
    assert_eq!(code, 0, "{output}");
    let accepted = std::fs::read_to_string(scratch.path().join("accepted")).unwrap();
    let hosts = |client: &str| {
        let prefix = format!("/{client} ");
        let lines = accepted.lines().filter_map(|line| line.strip_prefix(&prefix));
        Vec::from_iter(lines.collect::<std::collections::BTreeSet<_>>()).join(" ")
    };
    for client in ["chromium", "firefox", "curl", "node", "java"] {
        assert_eq!(hosts(client), "a.corp.test listed.test", "{client}\n{output}");
    }
    assert_eq!(hosts("removed"), "");
}

#[tokio::test]
async fn a_site_that_asks_for_a_client_certificate_is_to_be_taken_off_the_list() {
    let authority = Authority::default();
    let (own, root) = (authority.issue(&["localhost", "127.0.0.1"]), authority.file());
    for (version, need) in [("TLSv1.3", "on"), ("TLSv1.2", "on"), ("TLSv1.2", "optional")] {
        let directives = format!(
            "ssl_certificate {0}; ssl_certificate_key {0}; ssl_client_certificate {1};
             ssl_protocols {version}; ssl_verify_client {need}; return 200;",
            own.display(),
            root.display()
        );
        let server = Nginx::start_with("", "ssl", &directives).await;
        let address = server.port.address;
        let flags = format!("--decrypt localhost --decrypt a.test --site a.test=https://{address}");
        let agent = Decrypting::start(&authority, &flags).await;
        for (host, port) in [("localhost", address.port()), ("a.test", 443)].repeat(2) {
            let response = agent.get(&format!("{host}:{port}"), "/").await;
            let advice = format!("take {host} off the --decrypt list");
            assert!(status(&response) == 502 && response.contains(&advice), "{response}");
        }
    }
}
