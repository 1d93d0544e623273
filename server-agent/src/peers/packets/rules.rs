//! The kernel's part: an nftables table and one routing rule.
//!
//! The table is owned by a child `nft` that reads from a pipe. However the agent ends, the pipe
//! closes, the child exits and the kernel drops the table, so the host is never left unreachable.
//! A killed agent leaves only the routing rule, which matches a device that is gone.

use std::io::{self, Write};
use std::net::SocketAddrV4;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use super::flows::{CLOSING_LIFE, MAX_FLOWS, OPEN_LIFE};

/// Added to the port, this numbers the routing table.
const FIRST_TABLE: u32 = 7_800_000;
const MIN_IPV4_MTU: u64 = 576;
/// nft says nothing when it has loaded the table, so that is checked for, for two seconds.
const NFT_CHECKS: u32 = 100;
const NFT_CHECK_PERIOD: Duration = Duration::from_millis(20);

/// These tools are in directories that an unprivileged user's search path often lacks.
fn tool(program: &str) -> Command {
    let mut command = Command::new(program);
    command
        .env("PATH", std::env::var("PATH").unwrap_or("/usr/bin:/bin".into()) + ":/usr/sbin:/sbin");
    command
}

fn run(program: &str, arguments: &str) -> io::Result<String> {
    let output = tool(program).args(arguments.split(' ')).stdin(Stdio::null()).output();
    let output =
        output.map_err(|error| io::Error::new(error.kind(), format!("{program}: {error}")))?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
    }
    Err(io::Error::other(format!("{program}: {}", String::from_utf8_lossy(&output.stderr).trim())))
}

pub(super) fn mtu(interface: &str) -> io::Result<u32> {
    let link: serde_json::Value =
        serde_json::from_str(&run("ip", &format!("-json link show dev {interface}"))?)?;
    link[0]["mtu"]
        .as_u64()
        .filter(|&mtu| mtu >= MIN_IPV4_MTU)
        .map(|mtu| mtu as u32)
        .ok_or_else(|| io::Error::other("its MTU is too small"))
}

pub(super) struct Rules {
    owner: Option<Child>,
    table: u32,
}

impl Rules {
    pub(super) fn install(interface: &str, device: &str, own: SocketAddrV4) -> io::Result<Self> {
        let table = FIRST_TABLE + u32::from(own.port());
        let mut rules = Self { owner: None, table };
        rules.remove_routing();
        run("ip", &format!("route add local default dev lo table {table}"))?;
        run("ip", &format!("rule add iif {device} lookup {table}"))?;
        // Loose, not off: the kernel applies the greater of this and the setting for all devices.
        std::fs::write(format!("/proc/sys/net/ipv4/conf/{device}/rp_filter"), "2")?;

        let mut nft = tool("nft");
        // In a group of its own, so that Ctrl-C leaves it to the agent, which drains first.
        nft.arg("--interactive").stdin(Stdio::piped()).stdout(Stdio::null()).process_group(0);
        let owner = rules
            .owner
            .insert(nft.spawn().map_err(|e| io::Error::new(e.kind(), format!("nft: {e}")))?);
        owner
            .stdin
            .as_mut()
            .map_or(Ok(()), |input| writeln!(input, "{}", ruleset(interface, device, own)))?;
        for _ in 0..NFT_CHECKS {
            if run("nft", &format!("list chain netdev {device} returned")).is_ok() {
                return Ok(rules);
            }
            std::thread::sleep(NFT_CHECK_PERIOD);
        }
        Err(io::Error::other(
            "nft did not accept the table; it needs Linux 5.13 and nftables 0.9.9",
        ))
    }

    fn remove_routing(&self) {
        while run("ip", &format!("rule del lookup {}", self.table)).is_ok() {}
        let _ = run("ip", &format!("route flush table {}", self.table));
    }
}

impl Drop for Rules {
    fn drop(&mut self) {
        // Waiting closes nft's standard input, so nft exits and the table goes.
        let _ = self.owner.as_mut().map(Child::wait);
        self.remove_routing();
    }
}

/// Every new flow is diverted until its SYN comes back from the device. So a flow that is handed
/// off needs no word to the kernel, which could come later than the client's next packet.
fn ruleset(interface: &str, device: &str, own: SocketAddrV4) -> String {
    let ours = format!("ip daddr {} tcp dport {}", own.ip(), own.port());
    let flow = "ip saddr . tcp sport";
    let divert = format!("fwd ip to {} device \"{device}\"", own.ip());
    let syn = "tcp flags & (syn | ack) == syn";
    let set = |life: Duration| {
        format!(
            "type ipv4_addr . inet_service; flags dynamic, timeout; timeout {}s; size {MAX_FLOWS};",
            life.as_secs()
        )
    };
    let open = set(OPEN_LIFE);
    let closing = set(CLOSING_LIFE);
    format!(
        "table netdev {device} {{ flags owner; set open {{ {open} }}; set closing {{ {closing} }}; \
         chain arriving {{ type filter hook ingress device \"{interface}\" priority 0; \
           {ours} {syn} update @open {{ {flow} }} {divert}; \
           {ours} tcp flags & (fin | rst) != 0 {flow} @open delete @open {{ {flow} }} update @closing {{ {flow} }} {divert}; \
           {ours} {flow} @open update @open {{ {flow} }} {divert}; \
           {ours} {flow} @closing update @closing {{ {flow} }} {divert}; }}; \
         chain returned {{ type filter hook ingress device \"{device}\" priority 0; \
           {ours} delete @open {{ {flow} }}; {ours} delete @closing {{ {flow} }}; }}; }}"
    )
}
