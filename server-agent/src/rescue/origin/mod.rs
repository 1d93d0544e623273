//! Being helped: sends this site's clients to its rescuers, or holds them until there is one.

mod busiest_host;
mod counted;
mod redirector;
mod waiting_room;

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use arc_swap::ArcSwap;
use fareway_formats::address::{BaseUrl, Origin};
use fareway_formats::wire;
use fareway_proxy::{Body, Exchange, headers};
use fareway_support::control::Rescuers;
use http::header::CACHE_CONTROL;
use http::{HeaderMap, Method, Response, StatusCode};
use hyper::body::Body as _;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tracing::info;

use self::busiest_host::BusiestHost;
use self::counted::Counted;
use self::redirector::Redirector;
use self::waiting_room::WaitingRoom;
use super::control::OriginControl;
use super::directives::{CDN_CACHE_CONTROL, Directives};
use super::messages::RescueId;
use super::sharing::{host, is_public, is_shareable};
use crate::load::{Event, Load};
use crate::policy::VERSION;
use crate::pool::{Advert, LocalReplica};

/// About the bytes of a response's head.
const HEAD_BYTES: f64 = 250.0;

/// What to do with a request.
pub(crate) enum Treatment {
    Serve,
    /// Serve it, though the site is past its share: its price should rise.
    Overdrawn,
    Redirect(String),
    /// Refuse it at once, so that its client agent asks a rescuer.
    TurnAway,
}

/// How a request's client could be led to a rescuer.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Diversion {
    None,
    Redirect,
    /// By the replica list, from its next request on.
    List,
    /// By the list, and it has offered to ask again.
    Retry,
}

pub(crate) struct OriginSide {
    own_url: BaseUrl,
    /// The `Host` that rescuers serve: `--site`, or else the busiest when help was first called.
    site: ArcSwap<String>,
    is_site_stated: bool,
    busiest_host: Mutex<BusiestHost>,
    /// Bytes a second.
    cap: f64,
    /// How long rescuers may cache a response that does not say.
    max_age: Duration,
    /// Raised by a request that finds the link short and no rescuer.
    pub(super) alarm: Notify,
    pub(super) redirector: Mutex<Redirector>,
    waiting_room: WaitingRoom,
    advert: Arc<Advert>,
    load: Arc<Load>,
}

impl OriginSide {
    pub(super) fn new(
        own_url: BaseUrl,
        site: Option<String>,
        cap: f64,
        max_age: Duration,
        replica: &LocalReplica,
    ) -> Self {
        Self {
            is_site_stated: site.is_some(),
            busiest_host: Mutex::default(),
            site: ArcSwap::from_pointee(site.unwrap_or_else(|| own_url.origin().authority())),
            own_url,
            cap,
            max_age,
            alarm: Notify::new(),
            redirector: Mutex::new(Redirector::new(cap, Instant::now())),
            waiting_room: WaitingRoom::new(cap),
            advert: replica.advert.clone(),
            load: replica.load.clone(),
        }
    }

    /// The `Host` that rescuers serve.
    pub(super) fn site(&self) -> Arc<String> {
        self.site.load_full()
    }

    /// Follows the control's decisions: whom to redirect to, and whom to list for client agents.
    pub(super) fn follow(&self, control: &OriginControl, now: Instant) {
        self.redirector.lock().follow(control, self.cap, now);
        let url = |alias: &BaseUrl| format!("{}{}", alias.origin(), self.own_url.prefix()).parse();
        let urls: Vec<BaseUrl> =
            control.rescuers.values().flat_map(|rescuer| url(&rescuer.grant.alias)).collect();
        let known = self.advert.contents().rescuers;
        if known.own.as_ref().map_or(&[][..], |(_, old)| &old.urls) != urls {
            info!(rescuers = urls.len(), "the rescuers have changed");
            let rescuers =
                Rescuers { site: self.site().to_string(), also: self.other_name(), urls };
            self.advert.change_rescuers(|known| known.own = Some((self.own_url.clone(), rescuers)));
        }
        // Last, so that the requests that it releases find the rescuer in place.
        self.waiting_room.expect_help(control.expects_help());
    }

    /// Whether a request is the fetch of one of this agent's rescuers.
    pub(crate) fn is_rescuers_fetch(&self, headers: &HeaderMap) -> bool {
        RescueId::read(headers).is_some_and(|id| self.redirector.lock().has_rescue(id))
    }

    /// Decides what to do with a request, after a wait if help is about to come.
    pub(crate) async fn treat(&self, exchange: &Exchange, diversion: Diversion) -> Treatment {
        let host = host(&exchange.head.headers);
        let target = exchange.target();
        let may_leave =
            || diversion != Diversion::None && is_public(exchange) && self.is_rescued(host);
        self.busiest_host.lock().count(host);
        let has_help = self.redirector.lock().has_help();
        let has_waited = !has_help && self.wait_for_help(target, may_leave).await;
        let now = Instant::now();
        let mut redirector = self.redirector.lock();
        let should_offload = redirector.should_offload(now, rand::random());
        let may_refuse =
            diversion == Diversion::Retry || diversion == Diversion::List && has_waited;
        if should_offload
            && (diversion == Diversion::Redirect || may_refuse)
            && may_leave()
            && let Some(url) = redirector.redirect(now, target)
        {
            return if may_refuse { Treatment::TurnAway } else { Treatment::Redirect(url) };
        }
        redirector.on_kept(now, target);
        if should_offload { Treatment::Overdrawn } else { Treatment::Serve }
    }

    /// Raises the alarm if the link is short. Returns whether the request has waited for the call.
    async fn wait_for_help(&self, target: &str, may_leave: impl Fn() -> bool) -> bool {
        let is_congested = self.load.is_link_congested(Instant::now());
        if is_congested {
            self.alarm.notify_one();
        }
        // With only suspected rescuers, those who would have gone there must not fill the link.
        let is_short =
            is_congested || self.redirector.lock().should_offload(Instant::now(), rand::random());
        let could_be_helped =
            || may_leave() && self.redirector.lock().shareable_size(target).is_some();
        let Some(wait) = self.waiting_room.enter(is_short).filter(|_| could_be_helped()) else {
            return false;
        };
        self.load.meter.count(Event::Queued);
        // It is charged to the origin's own share although it is not served. That share is then
        // used up when help comes, so waiting clients are redirected and the link is free for
        // fetches.
        self.redirector.lock().on_kept(Instant::now(), target);
        Box::pin(wait).await;
        true
    }

    /// Whether `host` names the site that rescuers serve. The backend may have other sites too.
    fn is_rescued(&self, host: &str) -> bool {
        let asked = Origin::parse(host, false).map(|asked| asked.authority());
        asked.is_ok_and(|asked| asked == **self.site.load() || Some(asked) == self.other_name())
    }

    /// With `--site`, this replica's own address means that site too.
    fn other_name(&self) -> Option<String> {
        let own = self.own_url.origin();
        (self.is_site_stated && !own.is_tls()).then(|| own.authority())
    }

    /// Without `--site`, takes the busiest `Host` for the site that rescuers would serve.
    pub(super) fn update_site(&self) {
        if !self.is_site_stated
            && let Ok(busiest) = Origin::parse(&self.busiest_host.lock().leader, false)
        {
            self.site.store(Arc::new(busiest.authority()));
        }
    }

    /// Learns from a response that was served here, and readies it if it is for a rescuer.
    pub(crate) fn on_response(
        self: &Arc<Self>,
        exchange: &Exchange,
        response: &mut Response<Body>,
        for_rescuer: bool,
    ) {
        let is_whole = exchange.head.method == Method::GET && is_cacheable(response.status());
        if is_public(exchange) && is_whole && !response.headers().contains_key(VERSION) {
            self.learn_size(exchange.target(), response);
        }
        // Most servers say nothing of freshness, and the rescuer would then ask for every client.
        let status = response.status();
        let headers = response.headers_mut();
        // A 304 leaves the stored headers that it does not repeat, and those have a lifetime.
        let states_headers = match status {
            StatusCode::NOT_MODIFIED => {
                headers.contains_key(CACHE_CONTROL) || headers.contains_key(CDN_CACHE_CONTROL)
            }
            _ => is_cacheable(status),
        };
        if for_rescuer && states_headers && is_shareable(headers) {
            let directives = Directives::of(headers);
            let name = if directives.is_targeted() { CDN_CACHE_CONTROL } else { CACHE_CONTROL };
            if directives.stated_lifetime(SystemTime::now()).is_none() {
                headers::extend_list(
                    headers,
                    name,
                    wire::value(format!("s-maxage={}", self.max_age.as_secs())),
                );
            }
        }
    }

    /// A body of no stated length is counted as it goes.
    fn learn_size(self: &Arc<Self>, target: &str, response: &mut Response<Body>) {
        let is_shareable = is_shareable(response.headers());
        let length = response.body().size_hint().exact();
        if length.is_some() || !is_shareable {
            let size = length.map(|length| length as f64 + HEAD_BYTES);
            return self.redirector.lock().on_response(target, size, is_shareable);
        }
        let origin = self.clone();
        let target = target.to_owned();
        let report = move |bytes: u64, is_whole| {
            origin.redirector.lock().on_counted(&target, bytes as f64 + HEAD_BYTES, is_whole);
        };
        *response.body_mut() = Body::new(Counted::new(std::mem::take(response.body_mut()), report));
    }
}

/// The statuses that a rescuer keeps although the response does not say that it may.
fn is_cacheable(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 301 | 308 | 404 | 410)
}
