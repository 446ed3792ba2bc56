-- The twin of internal/store/ledger/gate.go, which explains gates and tiers. A gate is a
-- table of a record, a limit, a lowPriorityLimit and, in a pool, a lowPriorityTotal or, in the
-- fleet, whether it is guessed.

-- A script may have only 200 locals at once, so all but these end with this file.
local forget, peers, line, allocate, turn, hasFreeSlot, anyParked
do
  -- What a scan reads of a stored row, from WAITING_AT: waiting, priority, due, the three
  -- counts of calls, and in the fleet the reported demand; then the queued calls, the limit
  -- and the guess flag.
  local POOL_SCAN = '<IBxdIII' .. string.rep('x', 40) .. 'II'
  local HELD_SCAN = '<IBxdIII' .. string.rep('x', 12) .. 'I' .. string.rep('x', 16) .. 'IIB'
  local GUESSED_SCAN = '<IBxd' .. string.rep('x', 12) .. 'IIII' .. string.rep('x', 16) .. 'IIB'
  local GUESS_AT = 74 -- in a row of the fleet

  -- settingOf returns an instance's own limit at a gate, given its row.
  local function settingOf(gate, r)
    return gate.guessed ~= nil and (r.limit == 0 or r.guess ~= gate.guessed) and NO_CAP or r.limit
  end

  local function inLine(gate, r)
    return r.place.waiting > 0 and gate.record.now <= r.place.due + GRACE and (gate.guessed == nil or settingOf(gate, r) ~= NO_CAP)
  end

  -- scan goes through entries of record.rows without decoding them, which would cost more
  -- than all the rest of a request. It returns the sums of their calls by setting, and how
  -- many hold or want a slot. Given a priority, each sum also lists the demands at that.
  local function scan(gate, rows, priority)
    local data, overdue, guessed, inFleet = gate.record.data, gate.record.now - GRACE, gate.guessed, gate.guessed ~= nil
    local layout, otherKind = guessed and GUESSED_SCAN or HELD_SCAN, guessed and 0 or 1
    local bySetting, active = {}, 0
    for i = 1, #rows do
      local r, waiting, waitingAt, due, background, low, rest, reported, queued, setting, guess, summed = rows[i]
      if type(r) == 'table' then
        summed = r.active -- only a summary row has that
        local place, held = r.place, guessed and r.guessed or r.held
        waiting, waitingAt, due, background, low, rest = place.waiting, place.priority, place.due, held[1], held[2], held[3]
        reported, queued, setting = r.demand or 0, r.queued, inFleet and settingOf(gate, r) or r.limit
      elseif inFleet then
        waiting, waitingAt, due, background, low, rest, reported, queued, setting, guess = unpack(layout, data, r + WAITING_AT)
        if setting == 0 or guess == otherKind then setting = NO_CAP end
      else
        reported, waiting, waitingAt, due, background, low, rest, queued, setting = 0, unpack(POOL_SCAN, data, r + WAITING_AT)
      end
      local sum, held = bySetting[setting], background + low + rest
      if not sum then
        sum = {background = 0, low = 0, use = 0}
        bySetting[setting] = sum
      end
      if held > 0 then sum.background, sum.low, sum.use = sum.background + background, sum.low + low, sum.use + held end
      active = active + (summed or held + reported + queued > 0 and 1 or 0)
      if priority then
        if waitingAt >= priority and due >= overdue and not (inFleet and setting == NO_CAP) then held = held + waiting end
        sum[#sum + 1] = priority <= NORMAL and reported > held and reported or held
      end
    end
    return bySetting, active
  end

  -- survey scans the other instances. A gate keeps the result until forget is called.
  local function survey(gate)
    if not gate.bySetting then gate.bySetting, gate.active = scan(gate, gate.record.rows) end
    return gate.bySetting, gate.active
  end

  function forget(gate)
    gate.bySetting = nil
  end

  -- peers counts the instances that hold or want a slot, and this one in any case.
  function peers(gate)
    return 1 + select(2, survey(gate))
  end

  -- tierOf returns the index of the lowest tier that binds an instance with a setting.
  local function tierOf(tiers, setting)
    local k = 1
    while k < #tiers and tiers[k].limit < setting do k = k + 1 end
    return k
  end

  local function newTier(limit, lowPriorityLimit)
    local quarters = limit - floor(limit / 4)
    return {
      limit = limit, lowPriorityLimit = lowPriorityLimit > 0 and min(quarters, lowPriorityLimit) or quarters,
      background = 0, low = 0, use = 0, reserved = 0,
    }
  end

  -- tiersOf lists a gate's tiers by rising limit.
  local function tiersOf(gate)
    local tiers = {newTier(gate.limit, gate.lowPriorityLimit)}
    tiers[1].lowPriorityTotal = gate.lowPriorityTotal ~= 0 and gate.lowPriorityTotal
    local both = {survey(gate), (scan(gate, {gate.record.me}))}
    for _, bySetting in ipairs(both) do
      for setting in pairs(bySetting) do
        local at = tierOf(tiers, setting)
        if setting > 0 and setting < tiers[at].limit then table.insert(tiers, at, newTier(setting, 0)) end
      end
    end
    for _, bySetting in ipairs(both) do
      for setting, sum in pairs(bySetting) do
        for k = tierOf(tiers, setting), #tiers do
          local t = tiers[k]
          t.background, t.low, t.use = t.background + sum.background, t.low + sum.low, t.use + sum.use
        end
      end
    end
    return tiers
  end

  -- fairShare returns the max-min fair division of the limit of tiers[last], rounded up.
  local function fairShare(gate, tiers, last, priority)
    local lists = {} -- of demands, for each tier
    for k = 1, #tiers do lists[k] = {} end
    for _, rows in ipairs({gate.record.rows, {gate.record.me}}) do
      for setting, demands in pairs((scan(gate, rows, priority))) do table.insert(lists[tierOf(tiers, setting)], demands) end
    end
    local limit, share = tiers[last].limit, 1
    while true do
      local used, unsatisfied = 0, 0
      for k = 1, last do
        for _, demands in ipairs(lists[k]) do
          for i = 1, #demands do
            if demands[i] > share then used, unsatisfied = used + share, unsatisfied + 1 else used = used + demands[i] end
          end
        end
        if used >= tiers[k].limit then used, unsatisfied = tiers[k].limit, 0 end
      end
      if used == limit then return share end
      if unsatisfied == 0 then return limit end
      share = share + math.ceil((limit - used) / unsatisfied)
    end
  end

  -- line iterates over the rows that are in line, this instance's among them.
  function line(gate)
    local record = gate.record
    local i, me = 1, inLine(gate, record.me) and record.me
    return function()
      local r = row(record, i)
      while r and r.place.waiting > 0 and not inLine(gate, r) do
        i = i + 1
        r = row(record, i)
      end
      if r and r.place.waiting == 0 then r = nil end
      if me and (not r or before(me.place, r.place)) then
        r, me = me, nil
      else
        i = i + 1
      end
      return r
    end
  end

  -- allocate works out who in line would get the free slots. It calls visit for each row
  -- that gets one, with how many it could use, until visit returns true. It skips the IDs in passed.
  function allocate(gate, visit, passed)
    local tiers, instances, priority = tiersOf(gate), #gate.record.rows + 1, nil
    -- Every row in the fleet's line has a setting, so there the highest one binds them all.
    local widest = gate.record.guessed and gate.limit == NO_CAP and tiers[#tiers - 1] or tiers[#tiers]
    if widest.use >= widest.limit then return end
    for r in line(gate) do
      if r.place.priority ~= priority then
        priority = r.place.priority
        for _, t in ipairs(tiers) do t.use, t.reserved, t.share = t.use + t.reserved, 0, nil end
      end
      local held = gate.guessed and r.guessed or r.held
      local lowest, room = tierOf(tiers, settingOf(gate, r)), passed and passed[r.id] and 0 or r.place.waiting
      held = held[1] + held[2] + held[3]
      for k = lowest, #tiers do
        local t = tiers[k]
        room = min(room, t.limit - t.use)
        if priority < NORMAL then room = min(room, t.lowPriorityLimit - t.low - t.background) end
        if priority < NORMAL and t.lowPriorityTotal then room = min(room, t.lowPriorityTotal - t.use) end
        if priority == 0 then room = min(room, t.limit - floor(t.limit / 2) - t.background) end
        -- No share is less than an even one. A crowd's are not known, so there instances only take turns.
        if room > 0 and (held + room - 1) * instances >= t.limit and not gate.record.crowded then
          t.share = t.share or fairShare(gate, tiers, k, priority)
          room = min(room, t.share - held)
        end
      end
      if room > 0 then
        if visit(r, room) then return end
        for k = lowest, #tiers do
          local t = tiers[k]
          t.use, t.reserved = t.use + 1, t.reserved + room - 1
          if priority == 0 then t.background = t.background + 1 elseif priority == 1 then t.low = t.low + 1 end
        end
      end
      if widest.use >= widest.limit then return end
    end
  end

  -- turn reports whether a free slot falls to this instance, and lists the claims of those ahead.
  function turn(gate, passed)
    local me, mine, ahead = gate.record.me, false, {}
    allocate(gate, function(r, room)
      mine = r == me
      if not mine then ahead[#ahead + 1] = {id = r.id, place = r.place, calls = r.place.priority > me.place.priority and room or 1} end
      return mine
    end, passed)
    return mine, ahead
  end

  -- hasFreeSlot reports whether this instance could take a slot if it did not have to stand in
  -- line, with any number of others taken first.
  function hasFreeSlot(gate, others)
    local tiers = tiersOf(gate)
    for k = tierOf(tiers, settingOf(gate, gate.record.me)), #tiers do
      if tiers[k].use + (others or 0) >= tiers[k].limit then return false end
    end
    return true
  end

  -- anyParked reports whether another instance waits to be woken. In the fleet, it looks only
  -- at those whose total is guessed, or at those whose total is not.
  function anyParked(record, guessed)
    local rows, data, byte = record.rows, record.data, string.byte
    for i = 1, #rows do
      local r = rows[i]
      if type(r) == 'table' then
        if r.place.parked and r.guess == guessed then return true end
      elseif byte(data, r + PARKED_AT) == 1 and (guessed == nil or (byte(data, r + GUESS_AT) == 1) == guessed) then
        return true
      end
    end
    return false
  end
end
