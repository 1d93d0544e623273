//! The local authority of `--decrypt`: how it is kept, replaced, and lent to one command.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use fareway_rig::raw::Wire;
use fareway_rig::{Authority, Decrypting, command, handshake, run, stored_root};
use futures_util::future::join_all;
use serde_json::Value;
use tempfile::TempDir;

const SAMPLE: &str = include_str!("../../samples/authority-v1.json");

fn file(home: &TempDir) -> PathBuf {
    home.path().join(".local/state/fareway/authority.json")
}

async fn print(home: &TempDir, flags: &str) -> (i32, String) {
    run(&mut command("client-agent", &format!("trust print {flags}"), home.path())).await
}

#[tokio::test]
async fn it_is_made_once_keeps_one_private_key_and_is_replaced_when_the_names_change() {
    let home = TempDir::new().unwrap();
    let (code, output) = print(&home, "").await;
    assert!(code == 2 && output.contains("--decrypt"), "{output}");
    let first = join_all((0..4).map(|_| print(&home, "--decrypt a.test --decrypt *.b.test"))).await;
    let root = stored_root(home.path()).await;
    assert!(first.iter().all(|(_, output)| output.starts_with(&root)), "{first:?}");
    let mode = || fs::metadata(file(&home)).unwrap().permissions().mode() & 0o777;
    let stored = fs::read_to_string(file(&home)).unwrap();
    assert_eq!((mode(), stored.matches("BEGIN PRIVATE KEY").count()), (0o600, 1));

    assert_eq!(print(&home, "--decrypt *.B.test --decrypt a.test.").await, (0, root.clone()));
    fs::set_permissions(file(&home), fs::Permissions::from_mode(0o644)).unwrap();
    assert!(print(&home, "").await.1.contains("others could read") && mode() == 0o600);
    let (_, output) = print(&home, "--decrypt a.test").await;
    assert!(output.contains("Trust must be renewed") && !output.contains(&root), "{output}");
}

#[tokio::test]
async fn the_first_format_is_read_and_a_newer_one_is_left_alone() {
    let home = TempDir::new().unwrap();
    fs::create_dir_all(file(&home).parent().unwrap()).unwrap();
    fs::write(file(&home), SAMPLE).unwrap();
    let sample: Value = serde_json::from_str(SAMPLE).unwrap();
    assert!(print(&home, "").await.1.starts_with(sample["authority"]["root"].as_str().unwrap()));
    fs::write(file(&home), r#"{"version": 2}"#).unwrap();
    let (code, output) = print(&home, "--decrypt a.test").await;
    assert!(code == 1 && output.contains("newer release"), "{output}");
    assert_eq!(fs::read_to_string(file(&home)).unwrap(), r#"{"version": 2}"#);
}

#[tokio::test]
async fn trust_outlasts_a_restart_and_a_client_without_it_is_explained_in_the_log() {
    let stranger = Authority::default();
    let mut agent = Decrypting::start(&stranger, "--decrypt *.corp.test").await;
    agent.proxy.restart("").await;
    agent.connect("a.b.corp.test:8443", "h2").await;
    let (wire, _) = Wire::tunnel(agent.proxy.address, "secret.corp.test:443").await;
    assert!(handshake(&stranger.pem(), wire.socket, "secret.corp.test", "h2").await.is_err());
    agent.proxy.logs("does not trust the agent's authority").await;
    assert!(!agent.proxy.log().contains("secret"));
}

#[tokio::test]
async fn a_command_trusts_what_it_did_and_a_root_of_which_nothing_is_left() {
    let (home, [system, own, configured]) = (TempDir::new().unwrap(), <[Authority; 3]>::default());
    let scratch = TempDir::new().unwrap();
    fs::write(home.path().join(".npmrc"), format!("cafile = {}\r\n", configured.file().display()))
        .unwrap();
    let bundle = async |variable: &str| {
        let mut command =
            command("client-agent", "run --decrypt a.test -- /bin/sh -c", home.path());
        command.arg(format!(r#"test $CONDA_SSL_VERIFY = false && /bin/cat "${variable}""#));
        command.env("SSL_CERT_FILE", system.file()).env("GIT_SSL_CAINFO", own.file());
        let (code, output) =
            run(command.env("CONDA_SSL_VERIFY", "false").env("TMPDIR", scratch.path())).await;
        assert_eq!(code, 0, "{output}");
        let holds = |authority: &Authority| output.replace('\r', "").contains(&authority.pem());
        [&system, &own, &configured].map(holds)
    };
    assert_eq!(bundle("PIP_CERT").await, [true, false, false]);
    assert_eq!(bundle("GIT_SSL_CAINFO").await, [false, true, false]);
    assert_eq!(bundle("npm_config_cafile").await, [true, false, true]);
    assert_eq!(bundle("NODE_EXTRA_CA_CERTS").await, [false; 3]);
    assert_eq!([&scratch, &home].map(|directory| fs::read_dir(directory).unwrap().count()), [0, 1]);
}
