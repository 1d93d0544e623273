//! Runs a page's examples in an empty directory, with a network, mounts and processes of their own.
//! So fixed ports are free, nothing leaves the machine, and every process ends with the shell.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::page::Example;

/// What the pages take for granted, such as the mirrors that they name. `common.sh` is for every
/// page, and `PAGE.sh` for that one.
const SCENERY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/manual/scenery");
/// Seconds for a whole page. Only a failing one takes this long.
const TIME_LIMIT: &str = "150";
/// How much of each log explains a failure.
const LOG_LINES: usize = 12;

pub(super) struct Outcome {
    /// What each example printed, up to the first that failed.
    pub(super) printed: Vec<String>,
    /// What the shell and that example printed, and the end of each `*.log`.
    pub(super) logs: String,
}

/// The directory of the programs under test.
pub(super) fn programs() -> PathBuf {
    let agent = fareway_rig::command("client-agent", "", Path::new("/"));
    Path::new(agent.get_program()).parent().unwrap().to_owned()
}

pub(super) async fn run(page: &str, examples: &[Example]) -> Outcome {
    let root = TempDir::new().unwrap();
    let root = root.path();
    let home = root.join("home");
    fs::create_dir(&home).unwrap();
    fs::write(root.join("script"), script(page, examples)).unwrap();

    let mut shell = Command::new("timeout");
    shell.args(["--signal=KILL", TIME_LIMIT]);
    shell.args(["unshare", "--net", "--mount", "--pid", "--mount-proc", "--kill-child", "bash"]);
    shell.arg(root.join("script")).current_dir(&home).env_clear();
    shell.env("PATH", format!("{}:/usr/bin:/usr/sbin:/bin:/sbin", programs().display()));
    shell.env("HOME", &home).env("SCRATCH", root).env("SCENERY", SCENERY);
    let (_, mut logs) = fareway_rig::run(&mut shell).await;

    let read = |name: String| fs::read_to_string(root.join(name)).ok();
    let printed: Vec<_> = (0..).map_while(|index| read(format!("{index}.done"))).collect();
    logs += &read(format!("{}.out", printed.len())).unwrap_or_default();
    for file in fs::read_dir(&home).unwrap().map(|entry| entry.unwrap().path()) {
        if file.extension().is_some_and(|extension| extension == "log") {
            let text = fs::read_to_string(&file).unwrap_or_default();
            let lines: Vec<_> = text.lines().collect();
            let end = lines[lines.len().saturating_sub(LOG_LINES)..].join("\n");
            logs += &format!("\n--- {}\n{end}", file.file_name().unwrap().display());
        }
    }
    Outcome { printed, logs }
}

/// A script that stops at the first failure, and leaves `N.done` for each example before that.
fn script(page: &str, examples: &[Example]) -> String {
    let mut script = String::from("set -e\n. \"$SCENERY/common.sh\"\n");
    if Path::new(SCENERY).join(format!("{page}.sh")).exists() {
        script += &format!(". \"$SCENERY/{page}.sh\"\n");
    }
    for (index, example) in examples.iter().enumerate() {
        let file = format!("\"$SCRATCH\"/{index}");
        script += &format!("{{\n{}}} >{file}.out 2>&1\n", example.commands);
        script += &format!("cp {file}.out {file}.done\n");
    }
    script
}
