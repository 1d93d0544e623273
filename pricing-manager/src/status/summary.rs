//! What `pricing-manager status` prints: each site's shares, beside what the prices aim for.

use fareway_formats::units::{show_count, show_rate, show_time};
use fareway_support::program::summary::{
    MAX_ROWS, MAX_SITES, Summary, cell, percent, request_rate,
};
use serde::Deserialize;

use super::WORRYING_SILENCE;

/// How far a share may be from its target and still be called on it. Chance moves it about that far.
const NEAR_TARGET: f64 = 0.05;

#[derive(Deserialize)]
pub(crate) struct Status {
    role: String,
    leader: Option<String>,
    etcd_trouble: Option<String>,
    load_unit: String,
    sites: Vec<Site>,
    drained: Vec<String>,
    #[serde(default)]
    warnings: Vec<Warning>,
    community: Vec<Offer>,
}

#[derive(Deserialize)]
struct Site {
    site: String,
    balance: String,
    silent_seconds: f64,
    replicas: Vec<Replica>,
}

#[derive(Deserialize)]
struct Replica {
    url: String,
    #[serde(rename = "discount")]
    price: f64,
    surcharge: f64,
    share: f64,
    target: Option<f64>,
    load_per_second: f64,
    utilisation: f64,
    capacity: Option<f64>,
}

#[derive(Deserialize)]
struct Warning {
    url: String,
    cause: String,
}

#[derive(Deserialize)]
struct Offer {
    free: f64,
}

/// How loads are shown.
#[derive(Clone, Copy)]
struct Loads {
    /// Only the leader gets reports.
    are_known: bool,
    show: fn(f64) -> String,
}

impl Site {
    fn load(&self) -> f64 {
        self.replicas.iter().map(|replica| replica.load_per_second).sum()
    }

    /// Whether it is too long since any replica reported.
    fn is_silent(&self) -> bool {
        self.silent_seconds > WORRYING_SILENCE
    }
}

impl Replica {
    /// Whether it is queueing, lightening or refusing, or lately was.
    fn is_overloaded(&self) -> bool {
        self.surcharge > 1.0
    }
}

pub(crate) fn write(status: Status, url: &str, out: &mut Summary) {
    let Status { role, leader, etcd_trouble, load_unit, mut sites, drained, warnings, community } =
        status;
    if let Some(cause) = etcd_trouble {
        out.warn(format!("the state cannot be kept in etcd: {cause}"));
    }
    if let Some(leader) = leader {
        out.line(format!("It is a standby. The leader, {leader}, has the loads."));
    }
    let show = if load_unit == "bytes" { show_rate } else { request_rate };
    let loads = Loads { are_known: role == "leader", show };
    sites.sort_by(|a, b| b.is_silent().cmp(&a.is_silent()).then(b.load().total_cmp(&a.load())));
    sites.iter().filter(|_| loads.are_known).for_each(|site| warn(site, out));
    for Warning { url, cause } in warnings {
        out.warn(format!("{url} {cause}"));
    }
    sites.iter_mut().take(MAX_SITES).for_each(|site| describe(site, loads, out));
    out.sites_left_out(sites.len() as u64);
    if sites.is_empty() {
        out.paragraph("No site yet. One appears when a server agent is started with:");
        out.line(format!("  --site NAME --manager {url}"));
    }
    if let Some(first) = drained.first() {
        let more = (drained.len() > 1).then(|| format!(" and {} more", drained.len() - 1));
        out.paragraph(format!("Drained: {first}{}", more.unwrap_or_default()));
    }
    if !community.is_empty() {
        out.paragraph(format!(
            "Rescue community: {}, with {} to lend.",
            show_count(community.len() as u64, "member"),
            show_rate(community.iter().map(|offer| offer.free).sum()),
        ));
    }
}

fn warn(site: &Site, out: &mut Summary) {
    let name = &site.site;
    let overloaded = site.replicas.iter().filter(|replica| replica.is_overloaded()).count();
    if site.is_silent() {
        let time = show_time(site.silent_seconds);
        out.warn(format!(
            "no replica of {name} has reported for {time}; clients keep its last list, and it is forgotten after a week"
        ));
    } else if overloaded > 0 {
        out.warn(format!("{name} has {}", show_count(overloaded as u64, "overloaded replica")));
    }
}

fn describe(site: &mut Site, loads: Loads, out: &mut Summary) {
    let (is_current, load) = (loads.are_known && !site.is_silent(), site.load());
    let replicas = &mut site.replicas;
    out.paragraph(format!(
        "{}: {}{}{}",
        site.site,
        show_count(replicas.len() as u64, "replica"),
        if is_current { format!(", {}", (loads.show)(load)) } else { String::new() },
        match &*site.balance {
            "shares" => "; prices steer shares to the targets",
            "capacity" => "; prices steer shares by capacity",
            "ceiling" => "; a price rises only when its replica is too busy",
            _ => "",
        },
    ));
    replicas.sort_by(|a, b| {
        b.is_overloaded().cmp(&a.is_overloaded()).then(b.share.total_cmp(&a.share))
    });
    let has_traffic = is_current && load > 0.0;
    let row = |replica: &Replica| {
        [
            replica.url.clone(),
            cell(is_current.then_some(replica.load_per_second), loads.show),
            cell(has_traffic.then_some(replica.share), percent),
            cell(replica.target, percent),
            format!("{:.2}", replica.price * replica.surcharge),
            cell(
                (is_current && replica.capacity.is_some()).then_some(replica.utilisation),
                percent,
            ),
            if is_current { state(replica, has_traffic) } else { "no report" }.into(),
        ]
    };
    if !replicas.is_empty() {
        let columns = ["replica", "load", "share", "target", "price", "busy", "state"];
        out.table(columns, replicas.iter().take(MAX_ROWS).map(row));
        out.rows_left_out(replicas.len(), MAX_ROWS);
    }
}

fn state(replica: &Replica, site_has_traffic: bool) -> &'static str {
    match replica.target {
        _ if replica.is_overloaded() => "overloaded",
        _ if !site_has_traffic => "idle",
        Some(target) if replica.share > target + NEAR_TARGET => "over target",
        Some(target) if replica.share < target - NEAR_TARGET => "under target",
        Some(_) => "near target",
        None => "serving",
    }
}

#[cfg(test)]
mod tests;
