//! Puts the page's files and its data into one HTML document.
//!
//! Everything from the recording is in base64, so no name can end an element.

use std::io::{self, Write};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

use crate::table::Table;

/// Higher levels take several times as long, to save a tenth.
const COMPRESSION_LEVEL: u8 = 2;

const HTML: &str = include_str!("../page/index.html");
const STYLE: &str = concat!(
    include_str!("../page/base.css"),
    include_str!("../page/timeline.css"),
    include_str!("../page/panel.css"),
    include_str!("../page/sheets.css")
);

macro_rules! modules {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("../page/", $name, ".js")))),*] };
}

/// Each is imported as `#name`.
const MODULES: &[(&str, &str)] = modules!(
    "arrows" "columns" "details" "dom" "highlight" "keys" "lanes" "links" "main" "matches" "model" "overview"
    "paint" "path" "pointer" "races" "search" "sharing" "slice" "source" "state" "tabs" "timeline" "units" "values" "viewport"
);

pub fn write(output: &mut impl Write, facts: &Value, tables: &[Table]) -> io::Result<()> {
    let (head, rest) = HTML.split_once("</head>").unwrap_or_default();
    let (body, tail) = rest.split_once("</body>").unwrap_or_default();
    write!(output, "{head}<style>\n{STYLE}</style>\n</head>{body}")?;
    write_data(output, "facts", 1, &serde_json::to_vec(facts)?)?;
    for table in tables {
        for column in &table.columns {
            write_data(output, &format!("{}.{}", table.name, column.name), table.rows, &column.bytes)?;
        }
    }
    let address = |text| format!("data:text/javascript;charset=utf-8;base64,{}", STANDARD.encode(text));
    let imports: Value = MODULES.iter().map(|(name, text)| (format!("#{name}"), address(text))).collect();
    writeln!(output, "<script type=\"importmap\">{{\"imports\":{imports}}}</script>")?;
    write!(output, "<script type=\"module\">import \"#main\";</script>\n</body>{tail}")
}

fn write_data(output: &mut impl Write, id: &str, rows: usize, bytes: &[u8]) -> io::Result<()> {
    let packed = STANDARD.encode(miniz_oxide::deflate::compress_to_vec_zlib(bytes, COMPRESSION_LEVEL));
    writeln!(output, "<script type=\"application/octet-stream\" id=\"{id}\" data-rows=\"{rows}\">{packed}</script>")
}
