//! Makes the authority's certificates.

use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, CidrSubnet, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, GeneralSubtree, IsCa, Issuer, KeyPair, KeyUsagePurpose,
    NameConstraints,
};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};

use crate::names::{DecryptedName, DecryptedNames};

const AUTHORITY_LIFE: Duration = Duration::from_secs(10 * 365 * 86_400);
pub(super) const LEAF_LIFE: Duration = Duration::from_secs(86_400);
/// Certificates begin this long ago, for a client whose clock is behind.
const BACKDATING: Duration = Duration::from_secs(3600);

pub(super) type Error = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Authority {
    /// As `--decrypt` has them.
    pub(crate) names: Vec<String>,
    /// Seconds since 1970.
    pub(super) expires: u64,
    /// These three are PEM. The key is the intermediate's.
    pub(crate) root: String,
    intermediate: String,
    key: String,
}

impl Authority {
    pub(crate) fn new(names: &DecryptedNames, now: SystemTime) -> Result<Self, Error> {
        // Clients look an issuer up by its name, so no two authorities may share one.
        let id = format!("{:08x}", rand::random::<u32>());
        let parameters = |role: &str, depth| {
            let mut parameters = usual(now, AUTHORITY_LIFE);
            parameters.distinguished_name.push(DnType::CommonName, format!("Fareway {role} {id}"));
            parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(depth));
            parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
            parameters.name_constraints = Some(constraints(names));
            parameters
        };
        let root = CertifiedIssuer::self_signed(parameters("root", 1), KeyPair::generate()?)?;
        let key = KeyPair::generate()?;
        Ok(Self {
            names: names.iter().map(ToString::to_string).collect(),
            expires: (now + AUTHORITY_LIFE).duration_since(SystemTime::UNIX_EPOCH)?.as_secs(),
            root: root.pem(),
            intermediate: parameters("intermediate", 0).signed_by(&key, &root)?.pem(),
            key: key.serialize_pem(),
        })
    }

    /// A leaf for `host` with a new key, and the intermediate.
    pub(super) fn sign(&self, host: &str, now: SystemTime) -> Result<CertifiedKey, Error> {
        let issuer = Issuer::from_ca_cert_pem(&self.intermediate, KeyPair::from_pem(&self.key)?)?;
        let mut parameters = usual(now, LEAF_LIFE);
        parameters.subject_alt_names = vec![rcgen::SanType::DnsName(host.try_into()?)];
        parameters.is_ca = IsCa::ExplicitNoCa;
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        let key = KeyPair::generate()?;
        let leaf = parameters.signed_by(&key, &issuer)?;
        let chain =
            vec![leaf.into(), CertificateDer::from_pem_slice(self.intermediate.as_bytes())?];
        Ok(CertifiedKey::from_der(chain, key.into(), &fareway_proxy::tls::provider())?)
    }
}

/// What all three kinds have. None is good for signing mail or code.
fn usual(now: SystemTime, life: Duration) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::OrganizationName, "Fareway client agent");
    parameters.not_before = (now - BACKDATING).into();
    parameters.not_after = (now + life).into();
    parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    parameters.use_authority_key_identifier_extension = true;
    parameters
}

/// A permitted name takes in the hosts under it (RFC 5280, section 4.2.1.10). Where none of those is
/// wanted, they are excluded by the name with a leading dot. Some clients match nothing to that form,
/// so it cannot serve to permit a wildcard without its domain.
fn constraints(names: &DecryptedNames) -> NameConstraints {
    let overlaps = |name: &DecryptedName, other: &DecryptedName| {
        name.is_above(&other.domain)
            || other.is_wildcard && (other.domain == name.domain || other.is_above(&name.domain))
    };
    let alone = names.iter().filter(|name| !names.iter().any(|other| overlaps(name, other)));
    let under = alone.map(|name| GeneralSubtree::DnsName(format!(".{}", name.domain)));
    let addresses = [CidrSubnet::from_v4_prefix([0; 4], 0), CidrSubnet::from_v6_prefix([0; 16], 0)];
    let permitted = names.iter().map(|name| GeneralSubtree::DnsName(name.domain.clone()));
    NameConstraints {
        permitted_subtrees: permitted.collect(),
        excluded_subtrees: under.chain(addresses.map(GeneralSubtree::IpAddress)).collect(),
    }
}

#[cfg(test)]
impl Authority {
    pub(super) fn of(names: &[&str]) -> Self {
        let parse = |name: &&str| DecryptedName::from_setting(&(*name).into()).unwrap();
        let names = DecryptedNames::new(&Vec::from_iter(names.iter().map(parse)));
        Self::new(&names, SystemTime::now()).unwrap()
    }

    /// Whether a client that trusts the root takes `chain` for `host` at that time.
    pub(super) fn vouches(&self, chain: &CertifiedKey, host: &str, now: SystemTime) -> bool {
        use rustls::client::WebPkiServerVerifier;
        use rustls::client::danger::ServerCertVerifier;
        let mut roots = rustls::RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(self.root.as_bytes()).unwrap()).unwrap();
        let provider = fareway_proxy::tls::provider().into();
        let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), provider);
        let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap();
        let now = rustls::pki_types::UnixTime::since_unix_epoch(now);
        let (name, chain) = (host.try_into().unwrap(), &chain.cert);
        verifier
            .build()
            .unwrap()
            .verify_server_cert(&chain[0], &chain[1..], &name, &[], now)
            .is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_can_vouch_for_its_names_and_no_others() {
        let names = ["a.test", "*.corp.test", "in.corp.test", "b.test", "www.b.test"];
        let (authority, now) = (Authority::of(&names), SystemTime::now());
        let vouches = |host| authority.vouches(&authority.sign(host, now).unwrap(), host, now);
        for host in ["a.test", "x.y.corp.test", "x.in.corp.test", "b.test", "www.b.test"] {
            assert!(vouches(host), "{host}");
        }
        for host in ["other.test", "x.a.test", "aa.test", "x.www.b.test", "test"] {
            assert!(!vouches(host), "{host}");
        }
    }
}
