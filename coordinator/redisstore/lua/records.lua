-- The small operations on spending. ARGV[2] names one, and the keys after the first are its
-- records, or its note.

local actions = {}

function actions.time() return wall end

function actions.delete()
  local newer = false
  for i = 2, #KEYS do
    if select(2, readState(KEYS[i])) == NEWER then
      newer = true
    else
      call('DEL', KEYS[i])
      callAnyType('SREM', KEYS[1], nameOf(KEYS[i]))
    end
  end
  if newer then error('newer format') end
  return ''
end

function actions.putNote(note, lifetime)
  call('HSET', KEYS[2], 'state', encodeState(note))
  return call('PEXPIRE', KEYS[2], lifetime)
end

function actions.readNote() return readState(KEYS[2]) or '' end

function actions.takeNote()
  local note = readState(KEYS[2])
  if note then call('DEL', KEYS[2]) end
  return note or ''
end

return actions[ARGV[2]](ARGV[3], ARGV[4])
