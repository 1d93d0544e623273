//! What a server agent tells clients of its queue.

use std::convert::Infallible;
use std::fmt::Write;

use http::{HeaderMap, HeaderValue};
use sfv::visitor::{
    DictionaryVisitor, EntryVisitor, Ignored, InnerListVisitor, ItemVisitor, ParameterVisitor,
};
use sfv::{BareItemFromInput, KeyRef};

use super::{REPLICA_LOAD, value};

const KEYS: [&str; 5] = ["spent", "service", "busy", "usual", "slots"];
/// Ten minutes in microseconds; as a count, also far beyond any real one.
const ABSURD: i64 = 600_000_000;

/// A replica's load as it answered. On the wire, times are whole microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LoadHint {
    /// Seconds that this request spent at the replica, up to the head of the response.
    pub spent: f64,
    /// Seconds that a request takes when it does not have to queue.
    pub service: f64,
    /// Other requests in progress now.
    pub busy: u32,
    /// Requests in progress, on average of late.
    pub usual: u32,
    /// How many the backend serves at once; `None` if it has not been seen to queue.
    pub slots: Option<u32>,
}

impl LoadHint {
    /// The hint in a response. It needs `spent` and `service`; unknown keys are ignored.
    pub fn read(headers: &HeaderMap) -> Option<Self> {
        let parser = sfv::Parser::new(headers.get(REPLICA_LOAD)?);
        let [spent, service, busy, usual, slots] =
            parser.parse_dictionary_with_visitor(Values::default()).ok()?;
        Some(Self {
            spent: f64::from(spent?) / 1e6,
            service: f64::from(service.filter(|&micros| micros > 0)?) / 1e6,
            busy: busy.unwrap_or(0),
            usual: usual.unwrap_or(0),
            slots: slots.filter(|&slots| slots > 0),
        })
    }

    /// The hint as a field value.
    pub fn field(&self) -> HeaderValue {
        let micros = |seconds: f64| ((seconds * 1e6) as u32).clamp(1, ABSURD as u32);
        let (spent, service) = (micros(self.spent), micros(self.service));
        let mut text = String::with_capacity(64);
        let _ = write!(
            text,
            "spent={spent}, service={service}, busy={}, usual={}",
            self.busy, self.usual
        );
        if let Some(slots) = self.slots {
            let _ = write!(text, ", slots={slots}");
        }
        value(text)
    }
}

/// Collects the values of [`KEYS`] with no allocation, since this runs for every response.
#[derive(Default)]
struct Values([Option<u32>; KEYS.len()]);

struct Slot<'a>(&'a mut Option<u32>);

impl<'de> DictionaryVisitor<'de> for Values {
    type Out = [Option<u32>; KEYS.len()];
    type Error = Infallible;

    fn entry(&mut self, key: &'de KeyRef) -> Result<impl EntryVisitor<'de>, Infallible> {
        Ok(KEYS.iter().position(|known| *known == key.as_str()).map(|at| Slot(&mut self.0[at])))
    }

    fn finish(self) -> Result<Self::Out, Infallible> {
        Ok(self.0)
    }
}

impl<'de> EntryVisitor<'de> for Slot<'_> {
    type Error = Infallible;

    fn item(self) -> Result<impl ItemVisitor<'de>, Infallible> {
        Ok(self)
    }

    fn inner_list(self) -> Result<impl InnerListVisitor<'de>, Infallible> {
        Ok(Ignored)
    }
}

impl<'de> ItemVisitor<'de> for Slot<'_> {
    type Out = ();
    type Error = Infallible;

    fn bare_item(
        self,
        item: BareItemFromInput<'de>,
    ) -> Result<impl ParameterVisitor<'de, Out = ()>, Infallible> {
        let number = item.as_integer().map(i64::from).filter(|n| (0..=ABSURD).contains(n));
        *self.0 = number.map(|number| number as u32);
        Ok(Ignored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(value: HeaderValue) -> Option<LoadHint> {
        LoadHint::read(&HeaderMap::from_iter([(REPLICA_LOAD, value)]))
    }

    #[test]
    fn a_hint_survives_the_wire() {
        let hint = LoadHint { spent: 0.5, service: 0.25, busy: 3, usual: 2, slots: Some(4) };
        assert_eq!(read(hint.field()), Some(hint));
    }

    #[test]
    fn unknown_keys_are_ignored_and_absurd_values_void_the_hint() {
        let read = |text| read(HeaderValue::from_static(text));
        assert_eq!(read("x=(1 2), spent=1, service=2;p, slots=0, y").unwrap().slots, None);
        for absurd in
            ["spent=1, service=0", "spent=-1, service=2", "spent=1, service=999999999999", "="]
        {
            assert_eq!(read(absurd), None, "{absurd}");
        }
    }
}
