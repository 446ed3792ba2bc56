package resolver

import (
	"fmt"
	"slices"
	"strings"
)

// A Priority says which waiting call goes first, in this process and across
// processes. A call is never interrupted once it is in flight. In JSON it is its name.
//
// No priority starves: while none of its calls is admitted, its first call rises one level
// for each minute. A backlog that is moving does not rise, however long its calls have
// waited, or it would come to outrank every newcomer.
type Priority int

// The priorities. To keep room for interactive work, low and background calls
// together may hold 75% of a limit on calls at once, and background calls 50%.
const (
	PriorityBackground Priority = iota - 2
	PriorityLow
	PriorityNormal // the zero value
	PriorityHigh
	PriorityCritical
)

var priorityNames = []string{"background", "low", "normal", "high", "critical"}

// String returns a name such as "high".
func (p Priority) String() string {
	return nameOf("Priority", priorityNames, int(p), int(PriorityBackground))
}

// MarshalText implements [encoding.TextMarshaler].
func (p Priority) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText reads a name in any case.
func (p *Priority) UnmarshalText(text []byte) error {
	i, err := indexOf("priority", priorityNames, text)
	if err == nil {
		*p = PriorityBackground + Priority(i)
	}
	return err
}

// An OperationType is a label on a call. Each type but the direct one has a cap
// per instance, and together they have the total requests cap. They differ in
// nothing else, so use them as suits your program. In JSON it is its name.
type OperationType int

// The operation types, with their default caps.
const (
	OperationDirect        OperationType = iota // none; the zero value
	OperationSubagent                           // 4
	OperationTeam                               // 3
	OperationTeammate                           // 6
	OperationOrchestration                      // 4
)

var operationNames = []string{"direct", "subagent", "team", "teammate", "orchestration"}

// String returns a name such as "subagent".
func (o OperationType) String() string { return nameOf("OperationType", operationNames, int(o), 0) }

// MarshalText implements [encoding.TextMarshaler].
func (o OperationType) MarshalText() ([]byte, error) { return []byte(o.String()), nil }

// UnmarshalText reads a name in any case.
func (o *OperationType) UnmarshalText(text []byte) error {
	i, err := indexOf("operation type", operationNames, text)
	if err == nil {
		*o = OperationType(i)
	}
	return err
}

func nameOf(kind string, names []string, value, first int) string {
	if value < first || value >= first+len(names) {
		return fmt.Sprintf("%s(%d)", kind, value)
	}
	return names[value-first]
}

func indexOf(kind string, names []string, text []byte) (int, error) {
	i := slices.Index(names, strings.ToLower(strings.TrimSpace(string(text))))
	if i < 0 {
		return 0, fmt.Errorf("resolver: the %s is %.40q; want one of %s", kind, text, strings.Join(names, ", "))
	}
	return i, nil
}
