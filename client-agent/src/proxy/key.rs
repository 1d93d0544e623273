//! A request's key, by which `+affinity` keeps like requests together. How it is worked out must stay
//! the same in every release.

use std::fmt;
use std::time::Duration;

use fareway_proxy::{Exchange, REPLAY_BYTES};
use fareway_routing::{CacheKey, stable_hash};
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use crate::site::Affinity;

/// How long the start of a body is waited for.
const BODY_TIME: Duration = Duration::from_secs(2);
/// The key of a prompt that is one string. Less would often be only what all users' prompts share.
const PLAIN_PROMPT_BYTES: usize = 2048;
/// How many times as long a miss is taken to last. A prompt's is more, since the server computes the
/// whole conversation again, and that slows its other users too.
const MISS_FACTOR: f32 = 4.0;
const PROMPT_MISS_FACTOR: f32 = 8.0;

/// `None` for a request that has no key, and so goes wherever is quickest.
pub(super) async fn of(affinity: &Affinity, exchange: &Exchange) -> Option<CacheKey> {
    let of_text = |text: &[u8]| CacheKey { hash: stable_hash(text), miss_factor: MISS_FACTOR };
    match affinity {
        Affinity::Path => Some(of_text(exchange.target().as_bytes())),
        Affinity::Header(name) => Some(of_text(exchange.head.headers.get(name)?.as_bytes())),
        Affinity::Prompt if exchange.is_grpc() => None,
        Affinity::Prompt => {
            let hash = of_prompt(&exchange.peek_body(REPLAY_BYTES, BODY_TIME).await)?;
            Some(CacheKey { hash, miss_factor: PROMPT_MISS_FACTOR })
        }
    }
}

/// A conversation's key is its messages up to the user's first. Later turns begin with the same, while
/// conversations that share only a system prompt differ. The `body` may be cut off after that.
fn of_prompt(body: &[u8]) -> Option<u64> {
    let mut key = None;
    let mut parser = serde_json::Deserializer::from_slice(body);
    // It ends in an error as a rule, since the rest is left unread.
    let _ = parser.deserialize_map(Start(&mut key));
    key
}

/// Reads the request's object, and then its conversation.
struct Start<'a>(&'a mut Option<u64>);

impl<'de> DeserializeSeed<'de> for Start<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Start<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a conversation")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<(), A::Error> {
        while let Some(name) = object.next_key::<String>()? {
            if matches!(&*name, "messages" | "input" | "prompt") {
                return object.next_value_seed(self);
            }
            object.next_value::<IgnoredAny>()?;
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut messages: A) -> Result<(), A::Error> {
        let mut start = String::new();
        while let Some(message) = messages.next_element::<Value>()? {
            // Clients move marks for caching from part to part, and may send one part as a string.
            match &message["content"] {
                Value::Array(parts) => {
                    start.extend(parts.iter().filter_map(|p| p["text"].as_str()))
                }
                content => start.extend(content.as_str()),
            }
            if message["role"] == "user" {
                *self.0 = Some(stable_hash(start.as_bytes()));
                break;
            }
        }
        Ok(())
    }

    fn visit_str<E>(self, prompt: &str) -> Result<(), E> {
        *self.0 = Some(stable_hash(&prompt.as_bytes()[..prompt.len().min(PLAIN_PROMPT_BYTES)]));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SYSTEM: &str = r#"{"role": "system", "content": "Be brief."}"#;

    #[test]
    fn later_turns_share_the_key_of_the_first_however_they_are_written() {
        for body in [
            format!(
                r#"{{"messages": [{SYSTEM}, {{"role": "user", "content": "Café?"}}], "n": 1}}"#
            ),
            format!(
                r#" {{"model": "m", "tools": [{{"messages": 1}}], "messages": [{SYSTEM},
                {{"content": [{{"type": "text", "text": "Caf\u00e9?"}}], "role": "user"}},
                {{"role": "assistant", "content": "Yes."}}, {{"role": "user", "content": "And th"#
            ),
            r#"{"prompt": "Be brief.Café?"}"#.into(),
        ] {
            assert_eq!(of_prompt(body.as_bytes()), Some(stable_hash("Be brief.Café?".as_bytes())));
        }
    }

    #[test]
    fn a_system_prompt_alone_is_no_key_and_nor_is_anything_else() {
        let cut = format!(r#"{{"messages": [{SYSTEM}, {{"role": "user", "content": "Lo"#);
        for body in
            [&*cut, "", "[1]", r#"{"messages": 7}"#, r#"{"input": ["a"]}"#, &"[".repeat(9999)]
        {
            assert_eq!(of_prompt(body.as_bytes()), None, "{body}");
        }
    }
}
