//! `cargo benchmarks [PART…] [--rounds=N] [--seconds=N] [--plots=1]`: Fareway beside HAProxy,
//! nginx, Envoy and Squid. Contenders take turns within a run. `docs/benchmarks.md` describes each
//! part. Needs Linux and the Debian packages aria2, etcd-server, haproxy, nginx-light, squid and
//! wrk; `peers`, `rescue` and `shocks` need root, iproute2 and nftables too, and `traffic`,
//! `traces` and `protocols` Envoy; the last also needs nghttp2-client. `browser` needs root and
//! what `.ci/run` installs.

mod affinity;
#[cfg(target_os = "linux")]
mod browser;
mod builds;
mod calls;
mod capacity;
mod contest;
mod cost;
mod downloads;
mod latency;
mod manager;
mod memory;
mod mirrors;
mod overload;
#[cfg(target_os = "linux")]
mod peers;
mod prompts;
mod protocols;
mod report;
#[cfg(target_os = "linux")]
mod rescue;
mod shares;
mod tabs;
mod throttle;
mod traces;
mod traffic;
mod tunnels;
mod webseal;
mod wrk;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

#[tokio::main(flavor = "current_thread")]
async fn main() {
    // This process holds the other end of every connection.
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
    let parts: [(&str, LocalBoxFuture<'_, ()>); _] = [
        ("latency", latency::run().boxed_local()),
        ("traffic", traffic::run().boxed_local()),
        ("traces", traces::run().boxed_local()),
        ("bursts", latency::bursts().boxed_local()),
        ("downloads", downloads::run().boxed_local()),
        ("mirrors", mirrors::run().boxed_local()),
        ("cost", cost::run().boxed_local()),
        ("protocols", protocols::run_all().boxed_local()),
        ("far-download", protocols::far_download().boxed_local()),
        ("grpc", calls::run().boxed_local()),
        ("affinity", affinity::run().boxed_local()),
        ("prompts", prompts::run().boxed_local()),
        ("scaling", cost::scaling().boxed_local()),
        ("tunnels", tunnels::run().boxed_local()),
        ("memory", memory::run().boxed_local()),
        ("overload", overload::run().boxed_local()),
        ("slow-clients", overload::slow_clients().boxed_local()),
        ("throttle", throttle::run().boxed_local()),
        ("capacity", capacity::run().boxed_local()),
        ("shares", shares::run().boxed_local()),
        ("tabs", tabs::run().boxed_local()),
        ("webseal", webseal::run().boxed_local()),
        ("manager", manager::run().boxed_local()),
        #[cfg(target_os = "linux")]
        ("browser", browser::run().boxed_local()),
        #[cfg(target_os = "linux")]
        ("decrypting", browser::decrypting().boxed_local()),
        #[cfg(target_os = "linux")]
        ("peers", peers::run().boxed_local()),
        #[cfg(target_os = "linux")]
        ("rescue", rescue::run().boxed_local()),
        #[cfg(target_os = "linux")]
        ("shocks", rescue::shocks().boxed_local()),
    ];
    for part in fareway_simulator::arguments::chosen(parts) {
        part.await;
    }
}
