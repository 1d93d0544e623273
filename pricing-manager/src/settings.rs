//! The pricing manager's settings.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use fareway_formats::address::{BaseUrl, split_password};
use fareway_formats::text;
use fareway_proxy::tls::{self, Roots};
use fareway_proxy::watched::Watched;
use fareway_proxy::{Connector, Upstreams};
use fareway_support::config::{Invalid, Raw, many, one, optional, parse};
use fareway_support::control::Token;
use percent_encoding::percent_decode_str;

use crate::state::orders::WEIGHTS;
use crate::state::pool::{Balance, Goals};

const BALANCES: &[(&str, Balance)] =
    &[("ceiling", Balance::Ceiling), ("capacity", Balance::Capacity), ("shares", Balance::Shares)];

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Unit {
    Requests,
    Bytes,
}

const UNITS: &[(&str, Unit)] = &[("requests", Unit::Requests), ("bytes", Unit::Bytes)];

/// Far more than any real file, so that naming the wrong one cannot use up the memory.
const MAX_LOGIN_BYTES: usize = 4096;

/// A user and a password.
type Login = [String; 2];

pub(crate) struct EtcdMember {
    pub(crate) url: BaseUrl,
    login: Option<Login>,
}

fareway_support::settings! {
    pub(crate) struct Settings {
        /// Where agents report and the status routes listen. Beyond loopback, --token-file is
        /// required.
        listen: SocketAddr = one("ADDR", "127.0.0.1:7882", parse::address),
        /// A replica's relative share, 0 or more, by its advertised URL. A replica with none
        /// gets the mean of its site's.
        target: Vec<(BaseUrl, f64)> = many("URL=WEIGHT", target),
        /// ceiling (a price rises only while its replica is too busy), capacity (shares follow
        /// capacity) or shares. By default shares for a site with targets, and otherwise ceiling.
        balance: Option<Balance> = optional("MODE", parse::choice(BALANCES)),
        /// The part of its capacity past which a replica's price rises, 0.05 to 1. By default
        /// 0.8, or 1 of a capacity that is only estimated.
        ceiling: Option<f64> = optional("SHARE", parse::number(0.05..=1.0)),
        /// What shares are counted in: requests or bytes.
        load: Unit = one("UNIT", "requests", parse::choice(UNITS)),
        /// The period of the price iteration.
        interval: Duration = one("DURATION", "1s", parse::duration("10ms", "1h")),
        /// The rate of the iteration, 0.001 to 10. More settles sooner and swings more.
        theta: f64 = one("NUMBER", "0.5", parse::number(0.001..=10.0)),
        /// What client agents add to every T at a site with target shares, up to 10s. More holds
        /// shares steadier, and less sends more clients to near replicas. By default it follows
        /// how unsteady the shares are, from 20ms to 1s.
        tolerance: Option<Duration> = optional("DURATION", parse::duration("0s", "10s")),
        /// A file with the secret that the agents and the manager share.
        token_file: Option<Token> = optional("FILE", Token::from_setting),
        /// A file with the secret of the rescue community, whose holders may use the registry and
        /// nothing else. By default, that of --token-file.
        community_token_file: Option<Token> = optional("FILE", Token::from_setting),
        /// Certificate authorities (PEM) to trust besides the system's.
        ca_file: Option<Roots> = optional("FILE", |raw| Roots::read(&raw.path(raw))),
        /// Where lists and prices are kept. By default, the user's state directory.
        state_dir: Option<PathBuf> = optional("DIR", parse::path),
        /// A member of an etcd cluster to keep the state in, shared with other managers. The URL
        /// may hold USER:PASSWORD@, which then counts for every member.
        etcd: Vec<EtcdMember> = many("URL", etcd_member),
        /// A file with USER:PASSWORD for etcd.
        etcd_credentials_file: Option<Login> = optional("FILE", login_in_file),
        /// A certificate chain (PEM) to present to etcd.
        etcd_cert: Option<PathBuf> = optional("FILE", parse::path),
        /// The private key (PEM) of --etcd-cert. By default it is in that file.
        etcd_key: Option<PathBuf> = optional("FILE", parse::path),
        /// What this group of managers' keys start with.
        etcd_prefix: String = one("PREFIX", "/fareway", parse::typed),
        /// This manager's address as the others reach it. By default --listen, unless that is a
        /// wildcard.
        advertise: Option<BaseUrl> = optional("URL", parse::typed),
        /// A host name that the status routes answer to, besides localhost and IP addresses.
        status_host: Vec<String> = many("NAME", parse::typed),
    }
}

pub(crate) fn target(raw: &Raw) -> Result<(BaseUrl, f64), Invalid> {
    let (url, weight) = raw.rsplit_once('=').ok_or("must be URL=WEIGHT")?;
    let weight =
        parse::number(WEIGHTS)(&weight.into()).map_err(|cause| format!("the weight {cause}"))?;
    Ok((url.trim().parse().map_err(|cause| format!("the replica {cause}"))?, weight))
}

fn etcd_member(raw: &Raw) -> Result<EtcdMember, Invalid> {
    let (url, written) = split_password(raw);
    let decoded = written.map(|written| percent_decode_str(written).decode_utf8_lossy());
    let login = decoded.map(|pair| login(&pair)).transpose()?;
    Ok(EtcdMember { url: parse::typed(&url.as_str().into())?, login })
}

fn login_in_file(raw: &Raw) -> Result<Login, Invalid> {
    let text = text::read(&raw.path(raw), MAX_LOGIN_BYTES)?;
    // A password may end in a space, so only lines that are wholly blank are dropped.
    login(&text.lines().filter(|line| !line.trim().is_empty()).collect::<Vec<_>>().join("\n"))
}

fn login(pair: &str) -> Result<Login, Invalid> {
    let parts = pair.split_once(':').filter(|(user, _)| !user.is_empty() && !pair.contains('\n'));
    let (user, password) = parts.ok_or("must hold one USER:PASSWORD")?;
    Ok([user.into(), password.into()])
}

impl Settings {
    /// Those in the members' URLs, and then that in the file.
    pub(crate) fn etcd_logins(&self) -> impl Iterator<Item = &Login> {
        self.etcd.iter().flat_map(|member| &member.login).chain(&self.etcd_credentials_file)
    }

    /// Apart from `upstreams`, so that nobody but etcd is shown its client certificate.
    pub(crate) fn etcd_upstreams(&self) -> Result<Upstreams, Invalid> {
        let mut roots = self.ca_file.clone().unwrap_or_default();
        if let Some(chain) = &self.etcd_cert {
            let key = self.etcd_key.as_ref().unwrap_or(chain);
            let files = vec![chain.clone(), key.clone()];
            let identity = Watched::new(files, |files| tls::read_identity(&files[0], &files[1]))?;
            roots = roots.presenting(std::sync::Arc::new(identity));
        }
        Ok(Upstreams::new(Connector { roots, ..Connector::default() }))
    }

    pub(crate) fn upstreams(&self) -> Upstreams {
        Upstreams::new(Connector {
            roots: self.ca_file.clone().unwrap_or_default(),
            ..Connector::default()
        })
    }

    pub(crate) fn goals(&self) -> Goals {
        Goals {
            balance: self.balance,
            targets: self.target.iter().cloned().collect(),
            orders: Default::default(),
            ceiling: self.ceiling,
            in_bytes: self.load == Unit::Bytes,
            theta: self.theta,
            tolerance: self.tolerance,
            interval: self.interval,
        }
    }
}
