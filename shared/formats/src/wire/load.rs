//! What a server agent tells clients of its queue.

use std::convert::Infallible;

use http::{HeaderMap, HeaderValue};
use sfv::visitor::{
    DictionaryVisitor, EntryVisitor, Ignored, InnerListVisitor, ItemVisitor, ParameterVisitor,
};
use sfv::{BareItemFromInput, KeyRef};

use super::{MAX_MICROS, REPLICA_LOAD};

const KEYS: [&str; 12] = [
    "spent",
    "service",
    "busy",
    "usual",
    "slots",
    "cost",
    "wait",
    "step",
    "room",
    "shares",
    "waits",
    "tolerance",
];

/// A replica's load as it answered. On the wire, times are whole microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LoadHint {
    /// Seconds that this request spent at the replica, up to the head of the response.
    pub spent: f64,
    /// Mean seconds that a request takes, body included, with nothing else in progress.
    pub service: f64,
    /// Other requests that are running or queued. Each counts until its body ends.
    pub busy: u32,
    /// Such requests, on average of late.
    pub usual: u32,
    /// How many the backend serves at once; `None` if it has not been seen to slow under load.
    pub slots: Option<u32>,
    /// What further requests would meet. Older agents omit it.
    pub outlook: Option<Outlook>,
    /// Seconds that the site asks clients to add to the T of every replica.
    pub tolerance: f64,
}

/// What further requests would meet at a replica.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Outlook {
    /// Seconds that a request of this one's class takes with nothing else in progress, if the
    /// replica knows that class.
    pub cost: Option<f64>,
    /// Seconds that the work in progress would add to a typical request.
    pub wait: f64,
    /// Seconds that each further request would add to that, once there are `room` in all.
    pub step: f64,
    /// How many requests it takes at once with no loss of speed.
    pub room: u32,
    /// Whether requests slow each other, each by its own cost, and do not queue.
    pub shares: bool,
    /// Whether requests of this one's class only wait, as long polls do, and hold no slot.
    pub waits: bool,
}

impl LoadHint {
    /// The hint in a response. It needs `spent` and `service`; unknown keys are ignored.
    pub fn read(headers: &HeaderMap) -> Option<Self> {
        let text = headers.get(REPLICA_LOAD)?.as_bytes();
        let [spent, service, busy, usual, slots, cost, wait, step, room, shares, waits, tolerance] =
            Values::read_as_written(text).or_else(|| Values::read(text))?.0;
        let seconds = |micros: Option<u32>| f64::from(micros.unwrap_or(0)) / 1e6;
        let outlook = room.map(|room| Outlook {
            cost: cost.filter(|&micros| micros > 0).map(|_| seconds(cost)),
            wait: seconds(wait),
            step: seconds(step),
            room: room.max(1),
            shares: shares == Some(1),
            waits: waits == Some(1),
        });
        (spent.is_some() && service.is_some_and(|micros| micros > 0)).then(|| Self {
            spent: seconds(spent),
            service: seconds(service),
            busy: busy.unwrap_or(0),
            usual: usual.unwrap_or(0),
            slots: slots.filter(|&slots| slots > 0),
            outlook,
            tolerance: seconds(tolerance),
        })
    }

    /// The hint as a header value.
    pub fn header_value(&self) -> HeaderValue {
        let micros = |seconds: f64| ((seconds * 1e6) as u32).clamp(1, MAX_MICROS);
        let limited = self.outlook.filter(|outlook| outlook.step > 0.0);
        let values = [
            Some(micros(self.spent)),
            Some(micros(self.service)),
            Some(self.busy),
            Some(self.usual),
            self.slots,
            self.outlook.and_then(|outlook| outlook.cost).map(micros),
            limited.filter(|outlook| outlook.wait > 0.0).map(|outlook| micros(outlook.wait)),
            limited.map(|outlook| micros(outlook.step)),
            self.outlook.map(|outlook| outlook.room.min(MAX_MICROS)),
            limited.filter(|outlook| outlook.shares).map(|_| 1),
            self.outlook.filter(|outlook| outlook.waits).map(|_| 1),
            (self.tolerance > 0.0).then(|| micros(self.tolerance)),
        ];
        let mut text = Vec::with_capacity(128);
        for (key, value) in KEYS.into_iter().zip(values) {
            if let Some(value) = value {
                text.extend_from_slice(b", ");
                text.extend_from_slice(key.as_bytes());
                text.push(b'=');
                text.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
            }
        }
        HeaderValue::from_bytes(&text[", ".len()..]).unwrap_or(HeaderValue::from_static(""))
    }
}

/// Collects the values of [`KEYS`] with no allocation, since this runs for every response.
#[derive(Debug, Default, PartialEq)]
struct Values([Option<u32>; KEYS.len()]);

impl Values {
    fn read(text: &[u8]) -> Option<Self> {
        sfv::Parser::new(text).parse_dictionary_with_visitor(Self::default()).ok()
    }

    /// The same in a fraction of the time, for text that is just as [`LoadHint::header_value`] writes it.
    fn read_as_written(mut text: &[u8]) -> Option<Self> {
        let mut values = Self::default();
        for (key, value) in KEYS.into_iter().zip(&mut values.0) {
            let Some([b'=', rest @ ..]) = text.strip_prefix(key.as_bytes()) else { continue };
            // Nine digits cannot overflow.
            let count = rest.iter().take(9).take_while(|byte| byte.is_ascii_digit()).count();
            let (digits, rest) = rest.split_at(count);
            let number = digits.iter().fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0'));
            *value = Some(number).filter(|number| *number <= MAX_MICROS);
            match (count, rest) {
                (1.., []) => return Some(values),
                (1.., [b',', b' ', next @ ..]) => text = next,
                _ => return None,
            }
        }
        None
    }
}

struct Slot<'a>(&'a mut Option<u32>);

impl<'de> DictionaryVisitor<'de> for Values {
    type Out = Self;
    type Error = Infallible;

    fn entry(&mut self, key: &'de KeyRef) -> Result<impl EntryVisitor<'de>, Infallible> {
        Ok(KEYS.iter().position(|known| *known == key.as_str()).map(|at| Slot(&mut self.0[at])))
    }

    fn finish(self) -> Result<Self::Out, Infallible> {
        Ok(self)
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
        let number =
            item.as_integer().map(i64::from).filter(|n| (0..=MAX_MICROS.into()).contains(n));
        *self.0 = number.map(|number| number as u32);
        Ok(Ignored)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_quick_reading_agrees_with_the_full_one_or_declines(
            text in "((spent|service|busy|wait|waits|room|x)=(-?[0-9]{0,11}|1.5)(, |, |,|;a, )){0,4}room=[0-9]{0,10}"
        ) {
            if let quick @ Some(_) = Values::read_as_written(text.as_bytes()) {
                prop_assert_eq!(quick, Values::read(text.as_bytes()));
            }
        }
    }

    #[test]
    fn the_quick_reading_takes_what_an_agent_writes() {
        let outlook = Some(Outlook { step: 0.1, waits: true, ..Outlook::default() });
        let header = LoadHint { outlook, tolerance: 0.02, ..LoadHint::default() }.header_value();
        let full = Values::read(header.as_bytes()).unwrap();
        assert_eq!(Values::read_as_written(header.as_bytes()), Some(full));
    }

    fn read(value: HeaderValue) -> Option<LoadHint> {
        LoadHint::read(&HeaderMap::from_iter([(REPLICA_LOAD, value)]))
    }

    #[test]
    fn a_hint_survives_the_wire() {
        let outlook = Some(Outlook {
            cost: Some(0.125),
            wait: 1.0,
            step: 0.0625,
            room: 4,
            shares: true,
            waits: true,
        });
        let hint = LoadHint {
            spent: 0.5,
            service: 0.25,
            busy: 3,
            usual: 2,
            slots: Some(4),
            outlook,
            tolerance: 0.125,
        };
        assert_eq!(read(hint.header_value()), Some(hint));
    }

    #[test]
    fn a_hint_of_the_first_release_is_read_and_written_as_it_was() {
        let header = HeaderValue::from_static("spent=5000, service=4000, busy=3, usual=2, slots=8");
        let hint = read(header.clone()).unwrap();
        assert_eq!((hint.outlook, hint.header_value()), (None, header));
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
