//! A site's mirrors as the user lists them, in a setting or in a file.

use std::fmt;
use std::mem::take;
use std::path::PathBuf;

use fareway_formats::address::{AddressError, BaseUrl};
use fareway_formats::text;
use fareway_formats::wire::MAX_REPLICAS;
use fareway_proxy::watched::Stamp;
use fareway_support::config::{Invalid, Raw};

use super::list::{self, List};
use super::remote::ListUrl;
use crate::names::DecryptedNames;
use crate::repository::Checksums;
use crate::site::{Mirror, SiteOptions};

const SCHEME_IN_NAME: &str = "NAME must be host[:port][/prefix]. Leave the scheme out; with \
    --decrypt HOST the site serves https too. Or have your program ask for http://NAME/ through the \
    agent, or for http://127.0.0.1:7880/NAME/; the mirrors may still be https";

/// One `--site`.
#[derive(Clone, Debug)]
pub(crate) struct SiteSpec {
    pub(crate) name: BaseUrl,
    pub(crate) mirrors: Vec<Mirror>,
    pub(crate) checksums: Vec<Checksums>,
    /// Where further lists of mirrors are fetched from.
    pub(crate) list_urls: Vec<ListUrl>,
    /// The URLs whose host stands for every address that it has, in order.
    pub(crate) dns_names: Vec<BaseUrl>,
    pub(crate) options: SiteOptions,
    /// Where it was read from: the setting, and each `@FILE` as it was then.
    setting: Raw,
    files: Vec<(PathBuf, Stamp)>,
    is_decrypted: bool,
}

impl SiteSpec {
    pub(crate) fn from_setting(raw: &Raw) -> Result<Self, Invalid> {
        let (name, list) = raw.split_once('=').ok_or("must be NAME=URL,URL,…")?;
        let name = name.trim().trim_start_matches("http://");
        if name.contains("://") {
            return Err(SCHEME_IN_NAME.into());
        }
        let name = format!("http://{name}").parse().map_err(|cause| format!("in NAME, {cause}"))?;
        let mut site = Self {
            name,
            mirrors: Vec::new(),
            checksums: Vec::new(),
            list_urls: Vec::new(),
            dns_names: Vec::new(),
            options: SiteOptions::default(),
            setting: raw.clone(),
            files: Vec::new(),
            is_decrypted: false,
        };
        let mut empty_list = None;
        for item in list.split(',').map(str::trim).filter(|item| !item.is_empty()) {
            match item.strip_prefix('@') {
                _ if let Some(url) = item.strip_prefix("dns:") => {
                    site.dns_names
                        .push(url.parse().map_err(|cause| format!("what follows dns: {cause}"))?);
                }
                _ if item.starts_with('+') => site.options.set(item)?,
                Some(url) if url.contains("://") => {
                    site.list_urls
                        .push(url.parse().map_err(|cause| format!("what follows @ {cause}"))?);
                }
                Some(file) => {
                    let path = raw.path(file);
                    site.files.push((path.clone(), Stamp::of(&path)));
                    let in_file = |cause: Invalid| format!("{}: {cause}", path.display());
                    let content =
                        text::read(&path, list::MAX_BYTES).map_err(|e| in_file(e.into()))?;
                    let List { mirrors, checksums } = list::parse(&content).map_err(in_file)?;
                    site.checksums.extend(checksums);
                    if mirrors.is_empty() {
                        empty_list = Some(in_file(list::why_empty(&content)));
                    }
                    site.mirrors.extend(mirrors.into_iter().take(MAX_REPLICAS));
                }
                _ if list::has_variable(item) => {
                    return Err(format!("a mirror {}", list::UNFILLED).into());
                }
                _ => {
                    site.mirrors.push(list::mirror(item).map_err(|cause| bad_mirror(cause, list))?);
                }
            }
        }
        let mut seen = std::collections::HashSet::new();
        site.mirrors.retain(|mirror| seen.insert(mirror.url.clone()));
        site.dns_names.sort();
        site.dns_names.dedup();
        let options = &site.options;
        if let Some(option) =
            options.for_listed_service().filter(|_| !options.service || !site.has_members())
        {
            return Err(format!("{option} needs +service, and a list of replicas").into());
        }
        let is_learned = *options != SiteOptions::default()
            && !(options.credentials || options.sticky || options.cleartext)
            && site.files.is_empty();
        match site.mirrors.len() + site.dns_names.len() + site.list_urls.len() {
            1..=MAX_REPLICAS => Ok(site),
            0 if is_learned && site.name.prefix().is_empty() => Ok(site),
            0 if let Some(complaint) = empty_list => Err(complaint.into()),
            count => Err(format!("must list from 1 to {MAX_REPLICAS} mirrors, not {count}").into()),
        }
    }

    /// The site as it is if `decrypted` has its host: less the addresses that it may not then use.
    pub(crate) fn under(mut self, decrypted: &DecryptedNames) -> Self {
        self.is_decrypted = decrypted.covers(self.name.origin());
        // The user's own list of nothing but http addresses can mean nothing else.
        let mut urls = self.mirrors.iter().map(|mirror| &mirror.url).chain(&self.dns_names);
        self.options.cleartext |=
            self.list_urls.is_empty() && !urls.any(|url| url.origin().is_tls());
        let (mut mirrors, mut dns_names) = (take(&mut self.mirrors), take(&mut self.dns_names));
        mirrors.retain(|mirror| self.may_use(&mirror.url));
        dns_names.retain(|url| self.may_use(url));
        Self { mirrors, dns_names, ..self }
    }

    /// Whether it has files, and all can be read again. A pipe cannot.
    pub(super) fn has_files(&self) -> bool {
        !self.files.is_empty() && self.files.iter().all(|(path, _)| path.is_file())
    }

    /// Its files as they were when it was read, and as they are now.
    pub(super) fn stamps(&self) -> (Vec<Stamp>, Vec<Stamp>) {
        self.files.iter().map(|(path, then)| (*then, Stamp::of(path))).unzip()
    }

    /// Takes what its files say now. They cannot give it leave to use `http`.
    pub(super) fn read_again(&mut self) -> Result<(), Invalid> {
        self.files.iter_mut().for_each(|(path, stamp)| *stamp = Stamp::of(path));
        let Self { mut mirrors, checksums, .. } = Self::from_setting(&self.setting)?;
        mirrors.retain(|mirror| self.may_use(&mirror.url));
        (self.mirrors, self.checksums) = (mirrors, checksums);
        Ok(())
    }

    pub(super) fn may_use(&self, url: &BaseUrl) -> bool {
        url.origin().is_tls() || !self.is_decrypted || self.options.cleartext
    }

    /// Whether it lists anything. Options alone are for a site whose list is learned.
    pub(crate) fn has_members(&self) -> bool {
        self.has_urls() || !self.dns_names.is_empty()
    }

    pub(super) fn has_urls(&self) -> bool {
        !self.mirrors.is_empty() || !self.list_urls.is_empty()
    }

    /// `host[:port][/prefix]`.
    pub(crate) fn short_name(&self) -> String {
        format!("{}{}", self.name.origin().authority(), self.name.prefix())
    }

    /// For a name that is decrypted or is on the HTTPS port: what its user needs to know, and whether
    /// that is a warning. `agent` is the agent's own address.
    pub(crate) fn https_advice(&self, agent: &BaseUrl) -> Option<(String, bool)> {
        let host = self.name.origin().host();
        if self.is_decrypted {
            let advice = format!("requests for https://{host} may go to http mirrors, unprotected");
            return (self.options.cleartext && self.has_members()).then_some((advice, true));
        }
        let is_ordinary =
            |Mirror { url, .. }: &Mirror| !url.origin().is_tls() || !url.prefix().is_empty();
        let advice = format!(
            "https://{host} is not decrypted, so it works only if each mirror has a certificate \
             for {host} and the same paths. With ordinary mirrors, add --decrypt {host}, or give your \
             program {agent}{host}{}/ as its URL instead",
            self.name.prefix()
        );
        (self.name.origin().port() == 443 && self.has_urls() && !self.options.service)
            .then(|| (advice, self.mirrors.iter().any(is_ordinary)))
    }
}

fn bad_mirror(cause: AddressError, list: &str) -> String {
    let hint = match cause {
        _ if list.contains('@') => "; in a password, write / as %2F and a comma as %2C",
        AddressError::Scheme => "; write a file of mirrors as @FILE",
        _ => "",
    };
    match cause {
        AddressError::Scheme | AddressError::Query => format!("a mirror {cause}{hint}"),
        _ => format!("in a mirror's URL, {cause}{hint}"),
    }
}

impl fmt::Display for SiteSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let SiteOptions { service, credentials, sticky, hedge, .. } = self.options;
        let name = self.short_name();
        if !self.has_members() {
            let hedge = if hedge { ", and its late requests are copied" } else { "" };
            return writeln!(f, "{name} gives its own list{hedge}.");
        }
        let kind = match (service, credentials) {
            (true, _) => "a service, whose answers are final",
            (_, true) => "mirrors get cookies or passwords",
            _ => "mirrors get no cookies or passwords",
        };
        let sticky = if sticky { ", sticky" } else { "" };
        let hedge = if hedge { ", late requests are copied" } else { "" };
        writeln!(f, "{name} ({kind}{sticky}{hedge}) is served by:")?;
        for Mirror { url, authorization, priority, limits, .. } in &self.mirrors {
            write!(f, "  {url}{}", if authorization.is_some() { " with a password" } else { "" })?;
            limits.iter().try_for_each(|(key, value)| write!(f, " {key}:{value}"))?;
            writeln!(f, "{}", if *priority > 0 { " in reserve" } else { "" })?;
        }
        if self.is_decrypted && !self.options.cleartext {
            writeln!(f, "  and by no http mirror, since it is decrypted and has no +cleartext")?;
        }
        for Checksums { path, .. } in &self.checksums {
            writeln!(f, "  with {path} verified by the list's checksum")?;
        }
        self.list_urls.iter().try_for_each(|url| writeln!(f, "  the mirrors listed at {url}"))?;
        self.dns_names.iter().try_for_each(|dns_name| writeln!(f, "  every address of {dns_name}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_site_takes_a_prefix_and_options() {
        let parse = |text: &str| SiteSpec::from_setting(&text.into());
        let site = parse("Deb.test:81/debian = http://a.test, http://a.test/, +sticky").unwrap();
        assert_eq!(site.name.to_string(), "http://deb.test:81/debian/");
        assert_eq!(
            (site.mirrors.len(), site.options.sticky, site.options.credentials),
            (1, true, false)
        );
        assert!(
            parse("a=http://b,+stiky")
                .unwrap_err()
                .to_string()
                .contains("did you mean \"+sticky\"")
        );
        let site = parse("a=dns:http://b.test:81,+hedge,dns:http://B.test:81/").unwrap();
        assert_eq!((site.dns_names.len(), site.mirrors.len(), site.options.hedge), (1, 0, true));
        assert!(parse("a=dns:b.test").unwrap_err().to_string().contains("dns: must be a URL"));
        assert!(parse("a=mirrors.txt").unwrap_err().to_string().ends_with("as @FILE"));
        assert!(!parse("a=+hedge").unwrap().has_members());
        assert!(parse("a=+hedge,+sticky").unwrap_err().to_string().contains("from 1 to 1024"));
        for (bad, cause) in [
            ("a=", "from 1 to 1024"),
            ("a=http://b,+health-path=/up", "needs +service"),
            ("a=http://b,+service,+health-path=up", "+health-path must start with /"),
            ("a=http://b,+affinity=cookie", "path, header:NAME or prompt"),
            ("a=http://b,+warm-up", "+warm-up needs a value"),
            ("a=http://b,+retries=9", "+retries must be"),
            ("a=http://b,+zone=10.0.0.0/8", "NAME=NETWORK"),
            ("a=+internal=http://b", "quote a site's name"),
        ] {
            let error = parse(bad).unwrap_err().to_string();
            assert!(error.contains(cause), "{bad}: {error}");
        }
    }
}
