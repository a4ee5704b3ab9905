blueprint:
  name: "Peakshift: heat pump"
  description: >-
    Makes a heat pump, a heater or a hot-water tank follow Peakshift's plan through its thermostat, a relay or both,
    and puts it back when it strays. While the agent is silent it keeps its usual temperature,
    or a thrifty one if the street has no room.
  domain: automation
  homeassistant:
    min_version: 2024.11.0
  input:
    plan:
      name: Planned on
      description: Peakshift's sensor of that name, for this heater.
      selector:
        entity:
          filter: { integration: mqtt, domain: binary_sensor }
    target:
      name: Planned temperature
      description: Peakshift's sensor of that name, for this heater.
      selector:
        entity:
          filter: { integration: mqtt, domain: sensor, device_class: temperature }
    safe:
      name: May run alone
      description: Peakshift's sensor of that name, for this heater.
      selector:
        entity:
          filter: { integration: mqtt, domain: binary_sensor }
    thermostat:
      name: Thermostat
      description: Leave it out if there is only a relay.
      default: []
      selector:
        entity:
          filter: { domain: [climate, water_heater] }
    relay:
      name: Relay
      description: Optional. On while the heater may run.
      default: []
      selector:
        entity:
          filter: { domain: [switch, input_boolean] }
    thermometer:
      name: Thermometer
      description: In the room or the tank. By default, the thermostat's own.
      default: []
      selector:
        entity:
          filter: { domain: sensor, device_class: temperature }
    outdoors:
      name: Outdoor thermometer
      description: Optional.
      default: []
      selector:
        entity:
          filter: { domain: sensor, device_class: temperature }
    usual:
      name: Usual temperature
      description: With no agent. In the unit that Home Assistant shows.
      selector:
        number: { min: 0, max: 200, step: 0.5, mode: box }
    thrifty:
      name: Thrifty temperature
      description: With no agent, in a street that has no room for this heater. Keep it safe against frost.
      selector:
        number: { min: 0, max: 200, step: 0.5, mode: box }
    unlimited:
      name: The street has no limit
      description: Used only while both the agent and the broker are gone. Without it, this then keeps its thrifty temperature.
      default: false
      selector:
        boolean:
    patience:
      name: Wait for a silent agent
      default: { seconds: 120 }
      selector:
        duration:

mode: restart

variables:
  plan: !input plan
  patience: !input patience
  target: !input target
  safe: !input safe
  unlimited: !input unlimited
  thermostat: !input thermostat
  relay: !input relay
  thermometer: !input thermometer
  outdoors: !input outdoors
  usual: !input usual
  thrifty: !input thrifty

triggers:
  - { trigger: state, entity_id: [!input plan, !input target, !input safe], to: null }
  - { trigger: state, entity_id: !input plan, to: [unavailable, unknown], for: !input patience, id: silence }
  # The pause keeps this from racing a device that undoes every command.
  - { trigger: state, entity_id: !input thermostat, attribute: temperature, for: { seconds: 2 } }
  - { trigger: state, entity_id: !input thermostat, attribute: target_temp_low, for: { seconds: 2 } }
  - { trigger: state, entity_id: !input thermostat, attribute: target_temp_high, for: { seconds: 2 } }
  - { trigger: state, entity_id: !input relay, to: null, for: { seconds: 2 } }
  - { trigger: state, entity_id: !input thermometer, to: null }
  - { trigger: time_pattern, minutes: "/1" }

conditions:
  - >-
    {{ has_value(plan) or trigger.id == 'silence' or not states[plan]
       or now() - states[plan].last_changed >= timedelta(**patience) }}

actions:
  - variables:
      has_room: "{{ is_state(safe, 'on') or (unlimited and not has_value(safe)) }}"
      measured: >-
        {{ states(thermometer) | float(none) if thermometer
           else state_attr(thermostat, 'current_temperature') if thermostat else none }}
      # The direction in which the set point makes it work: up to heat, and down to cool.
      way: "{{ -1 if state_attr(plan, 'cooling') or (thermostat and is_state(thermostat, 'cool')) else 1 }}"
      # With a relay alone, this is the thermostat for the thrifty temperature. Frost is the worse fault.
      may_run: >-
        {% if has_value(plan) %} {{ is_state(plan, 'on') }}
        {% elif thermostat or has_room or measured is none %} True
        {% else %} {{ way * (thrifty - measured) + iif(relay and is_state(relay, 'on'), 1, 0) > 0 }} {% endif %}
  - if: "{{ thermostat | count > 0 and has_value(thermostat) and states(thermostat) != 'off' }}"
    then:
      - variables:
          setting: >-
            {% set step = state_attr(thermostat, 'target_temp_step') or 0.5 %}
            {% set felt = state_attr(thermostat, 'current_temperature') %}
            {% set wanted = states(target) | float(usual) if has_value(plan) else iif(has_room, usual, thrifty) %}
            {% if may_run %}
              {% set steps = way * (way * wanted / step - 0.001) | round(0, 'ceil') %}
            {% else %}
              {# A pause, which may be for the street's sake: behind what the thermostat feels, so that it stops. #}
              {% set behind = [way * wanted, way * felt | float(wanted)] | min %}
              {% set steps = way * (behind / step - 0.001) | round(0, 'floor') %}
            {% endif %}
            {{ [state_attr(thermostat, 'min_temp'), steps * step, state_attr(thermostat, 'max_temp')] | median | round(2) }}
          # Some thermostats take only a range, always or in this mode. Its other end moves only to make room.
          command: >-
            {% set features = state_attr(thermostat, 'supported_features') | int(1) %}
            {% set low = state_attr(thermostat, 'target_temp_low') | float(none) %}
            {% set high = state_attr(thermostat, 'target_temp_high') | float(none) %}
            {% set single = state_attr(thermostat, 'temperature') | float(none) %}
            {% set least, most = state_attr(thermostat, 'min_temp'), state_attr(thermostat, 'max_temp') %}
            {% if thermostat.startswith('climate.') and features | bitwise_and(2) and (not features | bitwise_and(1)
                  or (low is not none and (single is none or is_state(thermostat, 'heat_cool')))) %}
              {% if way > 0 %}
                {% set other = most if high is none else [high, [setting + 2, most] | min] | max %}
                {{ {} if low == setting else {'target_temp_low': setting, 'target_temp_high': other} }}
              {% else %}
                {% set other = least if low is none else [low, [setting - 2, least] | max] | min %}
                {{ {} if high == setting else {'target_temp_low': other, 'target_temp_high': setting} }}
              {% endif %}
            {% else %} {{ {} if single == setting else {'temperature': setting} }} {% endif %}
      - if: "{{ command | count > 0 }}"
        then:
          # A thermostat that refuses must not keep the relay and the readings from their turn.
          - action: "{{ thermostat.split('.')[0] }}.set_temperature"
            target: { entity_id: !input thermostat }
            data: "{{ command }}"
            continue_on_error: true
  - if: "{{ relay | count > 0 and states(relay) not in ['unavailable', iif(may_run, 'on', 'off')] }}"
    then:
      - action: "homeassistant.turn_{{ iif(may_run, 'on', 'off') }}"
        target: { entity_id: !input relay }
  - repeat:
      for_each: >-
        {% set inside = {'name': 'temperature_c', 'value': measured, 'like': thermometer or target} %}
        {% set outside = {'name': 'outdoor_c', 'value': outdoors and states(outdoors), 'like': outdoors} %}
        {{ ([inside] if thermometer or thermostat else []) + ([outside] if outdoors else [])
           if state_attr(plan, 'reading_topic') else [] }}
      sequence:
        - action: mqtt.publish
          data:
            topic: "{{ state_attr(plan, 'reading_topic') }}"
            payload: >-
              {{ {'device': state_attr(plan, 'device'), 'name': repeat.item.name, 'value': repeat.item.value,
                  'unit': state_attr(repeat.item.like, 'unit_of_measurement')} | to_json }}
