//! Has one command trust a root, through the variables that name a *bundle* of authorities.
//!
//! Most such variables replace what a program trusts, even what its own settings say. So each new
//! bundle also holds what the program trusted before.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use fareway_formats::text;
use rustls_native_certs::{load_certs_from_paths, load_native_certs};
use tempfile::TempDir;

/// Far more than any program's settings.
const MAX_SETTINGS_BYTES: usize = 1 << 20;

/// What a variable's programs trust while it is not set.
#[derive(Clone, Copy)]
enum Unset {
    /// The system's authorities, and the bundles of these variables and of this setting.
    Trust(&'static [&'static str], Option<Setting>),
    /// The variable only adds to that.
    TheirOwn,
    /// What one of the other variables says, so this one can stay unset.
    Follow,
}

/// The key of a bundle's path, and the files that may have it as `key = value` or `key: value`.
type Setting = (&'static str, &'static [&'static str]);

const PIP: Setting = ("cert", &["/etc/pip.conf", "~/.pip/pip.conf", "~/.config/pip/pip.conf"]);
const NPM: Setting = ("cafile", &["/usr/etc/npmrc", "/etc/npmrc", "~/.npmrc", ".npmrc"]);
const GIT: Setting = ("sslcainfo", &["/etc/gitconfig", "~/.config/git/config", "~/.gitconfig"]);
const MAMBA: Setting = ("ssl_verify", &["~/.condarc", "~/.mambarc"]);
const CARGO: Setting = ("cainfo", &["~/.cargo/config.toml", ".cargo/config.toml"]);

const VARIABLES: [(&str, Unset); 15] = [
    ("SSL_CERT_FILE", Unset::Trust(&[], None)),
    ("CURL_CA_BUNDLE", Unset::Trust(&[], None)),
    ("REQUESTS_CA_BUNDLE", Unset::Trust(&["CURL_CA_BUNDLE"], Some(PIP))),
    ("PIP_CERT", Unset::Trust(&["REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"], Some(PIP))),
    ("GIT_SSL_CAINFO", Unset::Trust(&[], Some(GIT))),
    ("CARGO_HTTP_CAINFO", Unset::Trust(&[], Some(CARGO))),
    ("npm_config_cafile", Unset::Trust(&["NPM_CONFIG_CAFILE", "NODE_EXTRA_CA_CERTS"], Some(NPM))),
    ("MAMBA_SSL_VERIFY", Unset::Trust(&["REQUESTS_CA_BUNDLE"], Some(MAMBA))),
    ("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH", Unset::Trust(&[], None)),
    ("NODE_EXTRA_CA_CERTS", Unset::TheirOwn),
    ("DENO_CERT", Unset::TheirOwn),
    ("AWS_CA_BUNDLE", Unset::Follow),
    ("CONDA_SSL_VERIFY", Unset::Follow),
    ("NIX_SSL_CERT_FILE", Unset::Follow),
    ("NPM_CONFIG_CAFILE", Unset::Follow),
];

/// What a bundle holds besides the root.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Base {
    /// The system's are those of `SSL_CERT_FILE` and `SSL_CERT_DIR`, if either is set.
    has_system: bool,
    paths: Vec<PathBuf>,
}

/// The bundles, which hold no secret. Dropping this removes them.
pub(crate) struct Bundles {
    pub(crate) variables: Vec<(&'static str, PathBuf)>,
    _directory: TempDir,
}

impl Bundles {
    /// `root` is PEM.
    pub(crate) fn write(root: &str) -> io::Result<Self> {
        let directory = TempDir::with_prefix("fareway-")?;
        let (mut variables, mut written) = (Vec::new(), HashMap::new());
        for (name, unset) in VARIABLES {
            let Some(base) = Base::of(name, unset) else { continue };
            if !written.contains_key(&base) {
                let path = directory.path().join(format!("{}.pem", written.len()));
                fs::write(&path, base.to_pem() + root)?;
                written.insert(base.clone(), path);
            }
            variables.push((name, written[&base].clone()));
        }
        Ok(Self { variables, _directory: directory })
    }
}

impl Base {
    /// `None` for a variable that stays as it is, such as one that says `false`.
    fn of(name: &str, unset: Unset) -> Option<Self> {
        let value = |name: &str| env::var_os(name).filter(|v| !v.is_empty()).map(PathBuf::from);
        let is_off = |value: &PathBuf| value.as_os_str().eq_ignore_ascii_case("false");
        let base = match (value(name).filter(|own| own.exists() || is_off(own)), unset) {
            (Some(path), _) => Self { has_system: false, paths: vec![path] },
            (None, Unset::Trust(others, setting)) => {
                let others = others.iter().filter_map(|other| value(other));
                let paths = others.chain(setting.into_iter().flat_map(configured)).collect();
                Self { has_system: true, paths }
            }
            (None, Unset::TheirOwn) => Self::default(),
            (None, Unset::Follow) => return None,
        };
        (!base.paths.iter().any(is_off)).then_some(base)
    }

    fn to_pem(&self) -> String {
        let read = |path: &PathBuf| match path.is_dir() {
            true => load_certs_from_paths(None, Some(path)),
            false => load_certs_from_paths(Some(path), None),
        };
        let found = self.has_system.then(load_native_certs).into_iter();
        let all = found.chain(self.paths.iter().map(read)).flat_map(|found| found.certs);
        all.map(|der| pem::encode(&pem::Pem::new("CERTIFICATE", der.to_vec()))).collect()
    }
}

/// Every value of the setting, in any section, since the variable overrides them all.
fn configured((key, files): Setting) -> Vec<PathBuf> {
    let expand = |path: &str| match (path.strip_prefix("~/"), env::home_dir()) {
        (Some(rest), Some(home)) => home.join(rest),
        _ => Path::new(path).to_owned(),
    };
    let texts = files.iter().filter_map(|file| text::read(&expand(file), MAX_SETTINGS_BYTES).ok());
    let texts = Vec::from_iter(texts);
    let pairs =
        texts.iter().flat_map(|text| text.lines()).filter_map(|line| line.split_once(['=', ':']));
    let values = pairs.filter(|(found, _)| found.trim().eq_ignore_ascii_case(key));
    values.map(|(_, value)| expand(value.trim().trim_matches(['"', '\'']))).collect()
}
