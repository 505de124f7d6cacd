//! BMP: the events do not depend on how TCP cuts the stream, and a lost connection loses no route.

use std::time::{Duration, Instant};

use savnet_feeds::routes::{BmpDecoder, Station};

pub fn check(bytes: &[u8]) {
    let decode = |size: usize| {
        let mut decoder = BmpDecoder::default();
        bytes
            .chunks(size)
            .map(|chunk| decoder.push(chunk))
            .collect::<Result<Vec<_>, _>>()
            .map(|events| events.concat())
    };
    let events = decode(usize::MAX);
    assert_eq!(events, decode(7));

    let (mut station, now, day) = (Station::default(), Instant::now(), Duration::from_secs(86_400));
    station.handle_connected(day, now);
    station.handle_events(events.unwrap_or_default(), now).unwrap();
    station.handle_timeout(station.poll_timeout().unwrap());
    let total =
        |station: &Station| station.routes().map(|routes| routes.iter().count()).sum::<usize>();
    let before = total(&station);
    station.handle_closed(day, now);
    assert_eq!(total(&station), before);
}
