//! The installer's input: whatever the daemon sends, the data plane is called as its contract says.

// These modules are private to the program, and the rest of it is not needed here.
#[path = "../../crates/savnet/src/installer"]
#[allow(dead_code)]
mod program {
    pub(crate) mod frames;
    pub(crate) mod installation;
    pub(crate) mod protocol;
}

use savnet_rules::{AddrSet, Counters, Dataplane, DataplaneError, Filters, Sample, Touched};

use self::program::frames;
use self::program::installation::Installation;
use self::program::protocol::Request;

/// Holds each update against the one before.
#[derive(Debug, Default)]
struct Model(Filters);

impl Dataplane for Model {
    fn apply(&mut self, filters: &Filters, touched: &Touched) -> Result<(), DataplaneError> {
        for name in self.0.keys().chain(filters.keys()) {
            assert_eq!(name.as_str().parse().as_ref(), Ok(name));
            let (old, new) = (self.0.get(name), filters.get(name));
            let Some(touched) = touched.get(name) else {
                assert_eq!(old, new);
                continue;
            };
            if let Some((old, new)) = old.zip(new) {
                let changed = old.permitted.symmetric_difference(&new.permitted);
                assert_eq!(changed.difference(touched), AddrSet::default());
            }
        }
        self.0 = filters.clone();
        Ok(())
    }

    fn read_back(&mut self) -> Result<Filters, DataplaneError> {
        Ok(self.0.clone())
    }

    fn was_disturbed(&mut self) -> Result<bool, DataplaneError> {
        Ok(false)
    }

    fn counters(&mut self) -> Result<Counters, DataplaneError> {
        Ok(Counters::new())
    }

    fn samples(&mut self) -> Result<Vec<Sample>, DataplaneError> {
        Ok(Vec::new())
    }

    fn flush(&mut self) -> Result<(), DataplaneError> {
        Ok(())
    }
}

pub fn check(bytes: &[u8]) {
    let (mut input, mut installation) =
        (bytes, Installation::new(Box::<Model>::default(), "model".into()));
    while let Ok((number, request)) = frames::read(&mut input) {
        match request {
            Request::Edit(edit) => installation.edit(*edit),
            Request::Install => installation.install(),
            Request::Flush => installation.flush().unwrap(),
            Request::Resume => installation.resume(),
            Request::ReversePathCheck(name) => _ = installation.reverse_path_check(name),
            Request::Filters => {
                let mut answer = Vec::new();
                frames::encode(number, installation.filters(), &mut answer).unwrap();
                let decoded: (_, Filters) = frames::read(&mut &answer[..]).unwrap();
                assert_eq!(decoded, (number, installation.filters().clone()));
            }
            Request::Start | Request::State | Request::Drops | Request::IsFlushed => {
                installation.patrol()
            }
        }
    }
}
