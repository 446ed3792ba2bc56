package store

import (
	"crypto/sha256"
	"encoding/binary"
)

// An Identity says which quota a pool stands for. Each field is at most
// [MaxName] bytes of valid UTF-8.
type Identity struct {
	Provider string `json:"provider"`
	Host     string `json:"host,omitempty"`
	Account  string `json:"account,omitempty"` // a hash, never a key
	Model    string `json:"model,omitempty"`
	Name     string `json:"name,omitempty"` // the user's, or a lane such as token counting
}

// MaxName bounds each text that is stored.
const MaxName = 256

// A Key stands for an Identity in file names, Redis keys and wake-ups, so that
// no text from a user or a provider does. It is never zero.
type Key uint64

// Key returns the same Key on every machine and in every release.
func (id Identity) Key() Key {
	var text []byte
	for _, field := range []string{id.Provider, id.Host, id.Account, id.Model, id.Name} {
		text = binary.AppendUvarint(text, uint64(len(field)))
		text = append(text, field...)
	}
	sum := sha256.Sum256(text)
	return Key(binary.BigEndian.Uint64(sum[:]) | 1)
}
