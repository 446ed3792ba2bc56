-- The lines of the crowd. All members that wait are in ORDER, by priority and ticket. The first
-- FRONT of each line also have seats in the record, where the usual rules choose among them.
-- The others sleep until they get a seat and a slot falls to it, unless there is room for all.

do
  local ORDER, FRONT, LINE_SIZE = crowd.ORDER, crowd.FRONT, crowd.LINE_SIZE
  local SLEEP_PER_PLACE, LONGEST_SLEEP, PHI = 50e3, 10, 1.618033988749895 -- as in ledger/large.go
  local SIZE_RATIO = 8 -- as ledger.PassRatio, so that no call sleeps behind one that it may pass

  -- lineOf returns the line of a pool in which a demand waits. Waiters with other settings, or
  -- with calls of a very different size, may be able to go when these cannot, so each kind has
  -- a front of its own.
  function crowd.lineOf(demand, planned, poolCap, inFleet)
    local rates, tokens = 0, 1
    for _, b in ipairs(planned) do
      if b.quota.set then rates = rates + b.quota.rate end
      if b.unit > 0 then tokens = max(tokens, demand.cost[b.unit + 1]) end
    end
    local size = floor(math.log(tokens) / math.log(SIZE_RATIO))
    return pack('>IIBBd', poolCap, inFleet.limit, inFleet.guess and 1 or 0, min(size, 255), rates)
  end

  -- dueOfSeat returns when a member with a place in a record has promised to be back, or nil.
  local function dueOfSeat(record, id)
    if record.added[id] then return math.huge end
    local at = locate(record.data, record.from, record.size, id)
    if not at then return nil end
    local waiting, due = unpack('<Ixxd', record.data, at + WAITING_AT)
    return waiting > 0 and math.abs(due) or nil
  end

  -- bringForward sees to it that an entry's member has a seat. It reports false for one that is
  -- overdue or gone, which loses its entry until its next round, though not its ticket.
  local function bringForward(record, entry)
    local id = sub(entry, -8)
    local due = dueOfSeat(record, id)
    if due then return record.now <= due + GRACE end

    local r = crowd.find(record.group.key, id)
    if not r or r.entry ~= entry or record.now > math.abs(r.place.due) + GRACE or missing(id) then return false end
    take(record, id) -- a seat without a place
    r.place.parked, r.place.due, record.movedUp = true, math.abs(r.place.due), true
    crowd.seat(record, r, r.place)
    return true
  end

  -- fillFront seats the first of a line, and reports whether any had to be passed over.
  local function fillFront(record, line)
    local from, wanted, passedOver = '[' .. line, FRONT, false
    repeat
      local entries = call('ZRANGEBYLEX', ORDER, from, '(' .. line .. '\255\255', 'LIMIT', 0, wanted)
      local isLast = #entries < wanted
      for _, entry in ipairs(entries) do
        if bringForward(record, entry) then
          wanted = wanted - 1
        else
          call('ZREM', ORDER, entry)
          passedOver = true
        end
        from = '(' .. entry
      end
    until isLast or wanted == 0
    return passedOver
  end

  -- depth returns how many members are before the round's instance in its line, or nil if it is
  -- at the front. One that has come back from its sleep also checks that the front is moving.
  function crowd.depth(record)
    local entry = crowd.entryOf(record.group.key, record.me)
    local depth = crowd.depthOf(entry)
    if depth and record.me.entry == entry and fillFront(record, sub(entry, 1, LINE_SIZE)) then return crowd.depthOf(entry) end
    return depth
  end

  -- moveUp fills the place that the round's instance has left in a line, if it has. It reports
  -- whether any member has got a seat in this record.
  function crowd.moveUp(record)
    local me = record.me
    if me.entry and (me.place.waiting == 0 or me.entry ~= crowd.entryOf(record.group.key, me)) then
      fillFront(record, sub(me.entry, 1, LINE_SIZE))
      me.entry = nil
    end
    return record.movedUp
  end

  -- sleep returns how long a member that is far back sleeps, unless it is woken.
  function crowd.sleep(depth, ticket, poll)
    local longest = min(depth * SLEEP_PER_PLACE, LONGEST_SLEEP * poll)
    return poll + floor(ticket * PHI % 1 * max(0, longest - poll))
  end

  -- wakeLines wakes the first member of every line.
  function crowd.wakeLines()
    local from = '[w'
    while crowd.head do
      local entry = call('ZRANGEBYLEX', ORDER, from, '(x', 'LIMIT', 0, 1)[1]
      if not entry then return end
      notify(sub(entry, -8), NO_KEY)
      from = '(' .. sub(entry, 1, LINE_SIZE) .. '\255\255'
    end
  end
end
