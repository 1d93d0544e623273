//! The Debian packages under a real systemd, by the manual's commands. Needs root.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use fareway_rig::network::Network;
use fareway_rig::raw::{Scripted, Wire, ok};
use fareway_rig::{Client, Origin, PATIENCE, Process, Service, command, run, until};
use tempfile::TempDir;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use crate::{printed, succeed};

const MANUAL: &str = include_str!("../../../../docs/operating.md");
const FILE: &str = "/etc/fareway/server-agent.toml";
const UNIT: &str = "fareway-server-agent";

/// A copy of this system with systemd as its first process. All that it does ends with it.
struct System {
    boot: Process,
    group: PathBuf,
    /// It is `/mnt/test` inside.
    shared: TempDir,
}

impl System {
    async fn boot() -> Self {
        let shared = TempDir::new().unwrap();
        let mounted = succeed(shared.path(), "findmnt --first-only -n -t cgroup2 -o TARGET").await;
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap();
        let own = groups.lines().find_map(|line| line.strip_prefix("0::")).unwrap();
        let group = format!("{}{own}/fareway-{}", mounted.trim(), std::process::id()).into();
        let scratch = shared.path().join("scratch");
        fs::create_dir(&group).and(fs::create_dir(&scratch)).unwrap();
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/systemd/boot");
        let boot = Process::spawn(Command::new(script).args([&scratch, &group]));
        let system = Self { boot, group, shared };
        // Only systemd makes this group, so from then on the first process is inside the copy.
        until("systemd runs", async || system.group.join("init.scope").exists()).await;
        let is_up = async || system.try_shell("systemctl is-active multi-user.target").await.0 == 0;
        until("systemd has started", is_up).await;
        system
    }

    async fn try_shell(&self, script: &str) -> (i32, String) {
        let id = self.boot.id();
        let first = fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap();
        let script = format!("cd /mnt/test; sudo() {{ \"$@\"; }}\n{script}");
        let mut shell = Command::new("nsenter");
        shell.args(["--target", first.trim(), "--mount", "--pid", "--uts", "--ipc"]);
        run(shell.args(["sh", "-ec", &script]).env_clear().env("PATH", "/usr/bin:/usr/sbin")).await
    }

    async fn shell(&self, script: &str) -> String {
        let (code, output) = self.try_shell(script).await;
        assert_eq!(code, 0, "{script}\n{output}");
        output.trim().to_owned()
    }

    async fn show(&self, property: &str) -> String {
        self.shell(&format!("systemctl show --value --property {property} {UNIT}")).await
    }

    /// Builds the packages where the manual expects them, from the programs under test.
    async fn build_packages(&self) {
        let home = self.shared.path();
        for name in ["client-agent", "server-agent", "pricing-manager"] {
            let program = command(name, "", home);
            succeed(home, &format!("strip -o {name} {}", program.get_program().display())).await;
        }
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging/deb");
        succeed(home, &format!("{script} {0} {0}/target/debian", home.display())).await;
    }
}

impl Drop for System {
    fn drop(&mut self) {
        self.boot.kill();
        // A group can be removed only once the kernel has ended its processes.
        let start = std::time::Instant::now();
        while remove_group(&self.group).is_err() && start.elapsed() < PATIENCE {
            std::thread::sleep(fareway_rig::ms(10));
        }
    }
}

fn remove_group(group: &Path) -> std::io::Result<()> {
    for entry in fs::read_dir(group)?.flatten().filter(|entry| entry.path().is_dir()) {
        remove_group(&entry.path())?;
    }
    fs::remove_dir(group)
}

/// A web server that answers a request for `/held` once the sender that it hands out is dropped.
async fn holding_server() -> (Scripted, mpsc::UnboundedReceiver<oneshot::Sender<()>>) {
    let (arrivals, arrived) = mpsc::unbounded_channel();
    let server = Scripted::start(move |mut wire: Wire| {
        let arrivals = arrivals.clone();
        async move {
            while let Some(head) = wire.through("\r\n\r\n").await {
                if head.starts_with(b"GET /held") {
                    let (release, released) = oneshot::channel();
                    arrivals.send(release).unwrap();
                    let _ = released.await;
                }
                wire.send(ok("second")).await;
            }
        }
    });
    (server.await, arrived)
}

#[tokio::test]
async fn the_packages_install_reload_hand_over_and_stop() {
    let _network = Network::new(0);
    let system = System::boot().await;
    system.build_packages().await;
    let first = Origin::start(Service::default()).await;
    let (second, mut arrived) = holding_server().await;
    let client = Client::direct(([127, 0, 0, 1], 80).into()).without_keep_alive();

    // There is no journal.
    let drop_ins = format!("/etc/systemd/system/{UNIT}.service.d");
    let logging = r"[Service]\nStandardError=append:/mnt/test/log\n";
    system.shell(&format!("mkdir {drop_ins}; printf '{logging}' >{drop_ins}/log.conf")).await;
    let log = || fs::read_to_string(system.shared.path().join("log")).unwrap();

    let settings = format!(r#"listen = "127.0.0.1:80"\nbackend = "{}"\n"#, first.url());
    let editor = format!("sudoedit() {{ printf '{settings}' >>\"$1\"; }}");
    let installing = printed(MANUAL, "packaging/deb\n").replace("packaging/deb\n", "");
    system.shell(&format!("{editor}\n{installing}")).await;
    assert_eq!(client.get("/").await.text(), "hello\n");

    let managing = printed(MANUAL, "systemctl reload");
    let [reload, upgrade] = managing.lines().collect::<Vec<_>>()[..] else { panic!("{managing}") };
    let edit = format!("sed -i s,{},{}, {FILE}", first.url(), second.url());
    system.shell(&format!("{edit}\n{reload}")).await;
    until("the new backend serves", async || client.get("/").await.text() == "second").await;

    let mut hold = async || {
        let request = tokio::spawn(client.fetch("/held"));
        (request, timeout(PATIENCE, arrived.recv()).await.expect("the request arrives"))
    };
    let mut held = vec![hold().await];
    // By the manual's command, and then by installing the package anew.
    for upgrade in [upgrade, "dpkg --install target/debian/fareway-server-agent_*.deb"] {
        let old = format!("pid={},", system.show("MainPID").await);
        system.shell(upgrade).await;
        until("a successor alone has the port", async || {
            assert_eq!(client.get("/").await.status, 200);
            !system.shell("ss --listening --tcp --processes sport = 80").await.contains(&old)
        })
        .await;
        held.push(hold().await);
    }
    assert_eq!(system.show("NRestarts").await, "0");
    // Each of three processes holds a request. The two predecessors must not be told to stop.
    system.shell(&format!("systemctl stop --no-block {UNIT}")).await;
    until("the port is closed", async || client.get("/").await.status == 0).await;
    for (request, release) in held {
        drop(release);
        assert_eq!(request.await.unwrap().text(), "second");
    }
    until("it has stopped", async || system.show("ActiveState").await == "inactive").await;

    // A successor that cannot start changes nothing, and one that crashes is restarted.
    system.shell(&format!("systemctl start {UNIT}")).await;
    let _held = hold().await;
    let old = system.show("MainPID").await;
    system.shell(&format!("echo nonsense >>{FILE}\n{upgrade}")).await;
    until("it says so", async || log().contains("did not take over")).await;
    assert_eq!(system.show("MainPID").await, old);
    system.shell(&format!("sed -i /^nonsense/d {FILE}\n{upgrade}")).await;
    until("there is a successor", async || system.show("MainPID").await != old).await;
    system.shell(&format!("systemctl kill --kill-who=main --signal=KILL {UNIT}")).await;
    until("it is restarted", async || system.show("NRestarts").await == "1").await;
    until("it serves", async || client.get("/").await.status == 200).await;

    system.shell("dpkg --install target/debian/*.deb").await;
    let complaints = "systemd-analyze verify --man=no /usr/lib/systemd/system/fareway-*.service";
    assert_eq!(system.shell(complaints).await, "");
    system.shell(&format!("cp /usr/share/doc/{UNIT}/packets.conf {drop_ins}")).await;
    assert_eq!(system.shell(complaints).await, "");
    for (program, port) in [("client-agent", 7880), ("pricing-manager", 7882)] {
        system.shell(&format!("systemctl enable --now fareway-{program}")).await;
        let status = Client::direct(([127, 0, 0, 1], port).into());
        until("it is healthy", async || status.get("/healthz").await.status == 200).await;
    }
}
