mod kms;
mod samples;
mod signed;
mod text;
mod xmlsec;
