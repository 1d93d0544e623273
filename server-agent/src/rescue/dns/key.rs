//! The key that signs messages to the DNS server (RFC 8945).

use base64::prelude::{BASE64_STANDARD, Engine};
use fareway_formats::text;
use fareway_support::config::{Invalid, Raw};
use hickory_proto::rr::TSigner;
use hickory_proto::rr::rdata::tsig::TsigAlgorithm;

use super::absolute;

/// Far more than any real file, so that naming the wrong one cannot use up the memory.
const MAX_FILE_BYTES: usize = 65_536;
const CLOCK_SLACK_SECONDS: u16 = 300;

/// A TSIG key, in the form that BIND's `tsig-keygen` writes.
#[derive(Clone)]
pub(crate) struct Key(pub(super) TSigner);

impl Key {
    pub(crate) fn from_setting(raw: &Raw) -> Result<Self, Invalid> {
        Self::parse(&text::read(&raw.path(raw), MAX_FILE_BYTES)?)
    }

    fn parse(content: &str) -> Result<Self, Invalid> {
        let lines = content
            .lines()
            .map(str::trim)
            .filter(|line| !line.starts_with('#') && !line.starts_with("//"));
        let words: Vec<&str> = lines
            .flat_map(|line| line.split([' ', '\t', '"', ';', '{', '}']))
            .filter(|w| !w.is_empty())
            .collect();
        let after = |keyword: &str| {
            let value = words.windows(2).find(|pair| pair[0] == keyword).map(|pair| pair[1]);
            value.ok_or_else(|| format!("has no {keyword:?}; make the file with tsig-keygen"))
        };
        let algorithm = match after("algorithm")?.to_lowercase().as_str() {
            "hmac-sha256" => TsigAlgorithm::HmacSha256,
            "hmac-sha384" => TsigAlgorithm::HmacSha384,
            "hmac-sha512" => TsigAlgorithm::HmacSha512,
            _ => return Err("the algorithm must be hmac-sha256, hmac-sha384 or hmac-sha512".into()),
        };
        let secret =
            BASE64_STANDARD.decode(after("secret")?).map_err(|_| "the secret is not base64")?;
        let name = absolute(after("key")?).map_err(|_| "the key's name is not a domain name")?;
        TSigner::new(secret, algorithm, name, CLOCK_SLACK_SECONDS)
            .map(Self)
            .map_err(|error| error.to_string().into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_file_is_read_and_its_faults_are_named_without_its_secret() {
        let file = "# made today\nkey \"rescue\" {\n\talgorithm hmac-sha256;\n\tsecret \"c2Vj//8=\";\n};\n";
        assert!(Key::parse(file).is_ok());
        let error = |from, to| Key::parse(&file.replace(from, to)).err().unwrap().to_string();
        assert!(error("sha256", "md5").contains("must be hmac-sha256"));
        assert_eq!(error("//8=", "!"), "the secret is not base64");
    }
}
