//! Builds BGP messages without the codec, so that the codec is not tested against itself.

/// Reads bytes written as hexadecimal digits, with any spacing.
pub fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

/// A BGP message of this type around this body.
pub fn framed(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xFF; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

/// An UPDATE with these attributes, each given as its flags, its code and its value in hexadecimal.
pub fn update(attributes: &[(u8, u8, &str)]) -> Vec<u8> {
    let mut encoded = Vec::new();
    for &(flags, code, value) in attributes {
        let value = hex(value);
        encoded.extend([flags, code, value.len() as u8]);
        encoded.extend(value);
    }
    framed(2, &[&[0, 0][..], &(encoded.len() as u16).to_be_bytes(), &encoded].concat())
}
