//! Follows one subscriber through its identities, since an event may carry only one of them.

use crate::engine::Event;
use crate::runtime::{Handle, Stopped};
use crate::types::{Identity, Imsi};

/// Former temporary identities are kept too: a request under one is a miss worth seeing.
const MOST_IDENTITIES: usize = 16;

pub struct Focus {
    named: Identity,
    /// The IMSIs and temporary identities that are known to go with `named`, the newest last.
    others: Vec<Identity>,
}

impl Focus {
    pub fn new(named: Identity) -> Self {
        Self { named, others: Vec::new() }
    }

    pub fn identities(&self) -> impl Iterator<Item = Identity> {
        std::iter::once(self.named).chain(self.others.iter().copied())
    }

    /// Takes in what the cache knows. A reallocation or a binding causes no event.
    pub fn refresh(&mut self, handle: &Handle) -> Result<(), Stopped> {
        let mut asked = vec![self.named];
        if self.named.system().is_some() {
            let found = handle.get(self.named)?;
            found.iter().for_each(|found| self.learn(found.record.imsi().map(Identity::Imsi)));
            asked = self.identities().filter(|identity| identity.system().is_none()).collect();
        }
        for imsi in asked {
            for found in handle.get(imsi)? {
                self.learn(found.record.temporary().map(|key| key.identity()));
            }
        }
        Ok(())
    }

    /// Whether an event is about the subscriber.
    pub fn admits(&mut self, event: &Event) -> bool {
        self.sees(event.imsi, event.identity)
    }

    fn sees(&mut self, imsi: Option<Imsi>, temporary: Option<Identity>) -> bool {
        let imsi = imsi.map(Identity::Imsi);
        if self.knows(imsi) || temporary == Some(self.named) {
            self.learn(imsi);
            self.learn(temporary);
            return true;
        }
        let known = self.knows(temporary);
        if imsi.is_some() {
            // The temporary identity has gone to another subscriber, which is shown this once.
            self.others.retain(|other| Some(*other) != temporary);
        }
        known
    }

    fn knows(&self, identity: Option<Identity>) -> bool {
        self.identities().any(|own| Some(own) == identity)
    }

    fn learn(&mut self, identity: Option<Identity>) {
        let Some(identity) = identity.filter(|identity| *identity != self.named) else {
            return;
        };
        self.others.retain(|other| *other != identity);
        if self.others.len() == MOST_IDENTITIES {
            self.others.remove(0);
        }
        self.others.push(identity);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subscriber_is_followed_through_its_identities_until_they_are_anothers() {
        let [own, other] = ["001010000000001", "001010000000002"].map(|text| text.parse().ok());
        let [first, second] = [1, 2].map(|value| Some(Identity::Tlli(value)));
        let mut focus = Focus::new(Identity::Tlli(1));
        for (imsi, temporary, shown) in [
            (own, None, false),
            (own, first, true),
            (own, None, true),
            (None, second, false),
            (own, second, true),
            (None, second, true),
            (other, second, true),
            (None, second, false),
            (other, None, false),
            (None, None, false),
        ] {
            assert_eq!(focus.sees(imsi, temporary), shown, "{imsi:?} {temporary:?}");
        }
    }
}
