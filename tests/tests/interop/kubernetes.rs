//! The example manifests' commands, settings and probes, with no cluster. Needs root.

use std::path::Path;
use std::process::Command;

use fareway_rig::{command, run};
use tempfile::TempDir;

#[tokio::test]
async fn the_manifests_containers_become_ready_and_carry_a_request() {
    let (home, tests) = (TempDir::new().unwrap(), Path::new(env!("CARGO_MANIFEST_DIR")));
    let agent = command("client-agent", "", home.path());
    let programs = Path::new(agent.get_program()).parent().unwrap().display();
    let mut pods = Command::new("timeout");
    pods.args("--signal=KILL 100 unshare --net --mount --pid --mount-proc --kill-child".split(' '));
    pods.args(["/usr/bin/python3", "-B"]).arg(tests.join("tests/interop/apps/pods.py"));
    let manifest = |name| tests.join(format!("../packaging/kubernetes/{name}.yaml"));
    pods.args(["manager", "server", "sidecar"].map(manifest)).current_dir(&home).env_clear();
    let path = format!("{programs}:/usr/bin:/usr/sbin");
    let (code, output) = run(pods.env("PATH", path).env("HOME", home.path())).await;
    assert_eq!(code, 0, "{output}");
}
