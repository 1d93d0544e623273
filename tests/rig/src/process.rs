//! Child processes, Fareway's own among them. Each is killed when its handle is dropped.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use serde_json::Value;
use tempfile::TempDir;

use crate::{Client, until};

/// The programs' directory. They are built, unless `PROGRAMS_UNDER_TEST` names one with ready ones.
static PROGRAMS: LazyLock<PathBuf> = LazyLock::new(|| {
    let build = || build(&["client-agent", "server-agent", "pricing-manager"]);
    std::env::var_os("PROGRAMS_UNDER_TEST").map_or_else(build, PathBuf::from)
});

/// Builds `binaries` with the profile of the running one, and returns their directory.
pub fn build(binaries: &[&str]) -> PathBuf {
    let own = std::env::current_exe().expect("the running binary has a path");
    let parent = own.parent().expect("a binary is in a directory");
    let is_test = parent.ends_with("deps");
    let directory = if is_test { parent.parent().expect("deps has a parent") } else { parent };
    let profile =
        directory.file_name().and_then(|name| name.to_str()).filter(|name| *name != "debug");
    let mut cargo = Command::new(env!("CARGO"));
    // What cargo set for this run would look to the inner cargo like a changed environment.
    for (name, _) in std::env::vars()
        .filter(|(name, _)| name.starts_with("CARGO_PKG") || name.starts_with("CARGO_MANIFEST"))
    {
        cargo.env_remove(name);
    }
    cargo.current_dir(env!("CARGO_MANIFEST_DIR")).args(["build", "--workspace"]);
    // A person who waits for the demo should see the build go on.
    cargo.args(is_test.then_some("--quiet"));
    cargo.args(["--profile", profile.unwrap_or("dev")]);
    cargo.args(binaries.iter().map(|name| format!("--bin={name}")));
    // Naming a test selects the features that `cargo test` did, so that nothing is built twice.
    cargo.args(is_test.then_some("--test=e2e"));
    assert!(cargo.status().expect("cargo runs").success(), "{binaries:?} do not build");
    directory.to_owned()
}

/// A command for one of Fareway's programs, with `home` as all that it knows of its user.
/// Arguments are split at spaces.
pub fn command(program: &str, arguments: &str, home: &Path) -> Command {
    let mut command = Command::new(PROGRAMS.join(program));
    command.args(arguments.split_whitespace()).env_clear().env("HOME", home).current_dir(home);
    command
}

/// Runs a command to its end, and returns its exit code and all that it printed.
pub async fn run(command: &mut Command) -> (i32, String) {
    let name = command.get_program().to_owned();
    let child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let child = child.unwrap_or_else(|error| panic!("cannot run {name:?}: {error}"));
    let output = tokio::task::spawn_blocking(|| child.wait_with_output()).await.unwrap().unwrap();
    let text = [output.stdout, output.stderr].concat();
    (output.status.code().unwrap_or(-1), String::from_utf8_lossy(&text).into_owned())
}

/// Any running child.
pub struct Process {
    child: Child,
    log: Arc<Mutex<String>>,
}

impl Process {
    /// Starts `command`, keeping what it writes to standard error.
    pub fn spawn(command: &mut Command) -> Self {
        let spawned =
            command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn();
        let mut child =
            spawned.unwrap_or_else(|e| panic!("cannot run {:?}: {e}", command.get_program()));
        let log = Arc::new(Mutex::new(String::new()));
        let stderr = child.stderr.take().unwrap();
        let sink = log.clone();
        std::thread::spawn(move || {
            for line in BufReader::new(stderr).lines().map_while(Result::ok) {
                sink.lock().extend([&line, "\n"]);
            }
        });
        Self { child, log }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The processor time that all its threads have had so far. Linux only, like the next two.
    pub fn cpu_time(&self) -> std::time::Duration {
        let nanos = |task: PathBuf| {
            std::fs::read_to_string(task.join("schedstat"))
                .ok()?
                .split(' ')
                .next()?
                .parse::<u64>()
                .ok()
        };
        let tasks = std::fs::read_dir(format!("/proc/{}/task", self.id())).unwrap();
        std::time::Duration::from_nanos(tasks.filter_map(|task| nanos(task.ok()?.path())).sum())
    }

    pub fn resident_megabytes(&self) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
        line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() * 1024.0 / 1e6
    }

    /// Confines all its threads to one core.
    pub async fn pin_to(&self, core: usize) {
        let arguments =
            ["--all-tasks", "--pid", "--cpu-list", &core.to_string(), &self.id().to_string()];
        assert_eq!(run(Command::new("taskset").args(arguments)).await.0, 0);
    }

    pub fn log(&self) -> String {
        self.log.lock().clone()
    }

    /// Waits until the log holds `text`.
    pub async fn logs(&self, text: &str) {
        until(&format!("the log says {text:?}"), async || self.log.lock().contains(text)).await;
    }

    pub fn signal(&self, signal: Signal) {
        let pid = Pid::from_child(&self.child);
        kill_process(pid, signal).expect("the child can be signalled");
        if signal == Signal::STOP {
            // Its threads run on until the one that takes the signal is scheduled.
            let still = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
            waitid(WaitId::Pid(pid), still).expect("the child can be waited for");
        }
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Sends SIGTERM and waits for the exit.
    pub async fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.exit().await
    }

    pub async fn exit(&mut self) -> ExitStatus {
        until("the process exits", async || self.has_exited()).await;
        self.child.wait().unwrap()
    }

    pub fn has_exited(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!(
                "--- process {}\n{}",
                self.id(),
                lines[lines.len().saturating_sub(12)..].join("\n")
            );
        }
    }
}

/// One of Fareway's programs, listening.
pub struct Program {
    pub process: Process,
    /// Where it takes requests.
    pub address: SocketAddr,
    /// Where its status routes are.
    pub admin: SocketAddr,
    /// Its user's home, and its working directory.
    pub home: Arc<TempDir>,
    name: &'static str,
    arguments: String,
    /// Keeps its port from being given to anyone else while it is down.
    pub(crate) reserved: Option<crate::Port>,
}

impl Program {
    /// Starts the program in a new home, and waits until it listens.
    pub async fn start(name: &'static str, arguments: &str) -> Self {
        Self::start_in(Arc::new(TempDir::new().unwrap()), name, arguments).await
    }

    pub async fn start_in(home: Arc<TempDir>, name: &'static str, arguments: &str) -> Self {
        let command = &mut command(name, arguments, home.path());
        let mut program =
            Self::adopt(Process::spawn(command.args(["--log-format", "json"])), home).await;
        program.name = name;
        program.arguments = arguments.to_owned();
        program
    }

    /// Waits until a program that was started some other way, with JSON logs, listens.
    pub async fn adopt(mut process: Process, home: Arc<TempDir>) -> Self {
        let listening = |line: &&str| line.contains(r#""message":"listening""#);
        until("the program listens", async || {
            process.has_exited() || process.log().lines().any(|l| listening(&l))
        })
        .await;
        let log = process.log();
        let event: Value =
            serde_json::from_str(log.lines().find(listening).expect("the program starts")).unwrap();
        let address_of = |key: &str| event[key].as_str().map(|text| text.parse().unwrap());
        let address = address_of("address").unwrap();
        let admin = address_of("admin").unwrap_or(address);
        Self { process, address, admin, home, name: "", arguments: String::new(), reserved: None }
    }

    /// Kills it if it still runs, and starts it again with the same arguments and `more`.
    pub async fn restart(&mut self, more: &str) {
        self.process.kill();
        let again =
            Self::start_in(self.home.clone(), self.name, &format!("{} {more}", self.arguments))
                .await;
        self.process = again.process;
        self.address = again.address;
        self.admin = again.admin;
    }

    /// `http://address`, with no final slash.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub async fn status(&self) -> Value {
        let answer = Client::direct(self.admin).get("/status.json").await;
        serde_json::from_slice(&answer.body).expect("the status is JSON")
    }

    /// The replicas of the first site in its status.
    pub async fn replicas(&self) -> Vec<Value> {
        self.status().await["sites"][0]["replicas"].as_array().cloned().unwrap_or_default()
    }

    /// What its status says of the replica at `url`; null if nothing.
    pub async fn replica(&self, url: &str) -> Value {
        let is_it = |replica: &Value| replica["url"] == format!("{url}/");
        self.replicas().await.into_iter().find(is_it).unwrap_or_default()
    }
}

impl std::ops::Deref for Program {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl std::ops::DerefMut for Program {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}

impl Client {
    /// A client of the program's main listener.
    pub fn of(program: &Program) -> Self {
        Self::direct(program.address)
    }
}
